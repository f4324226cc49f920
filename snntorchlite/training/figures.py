"""The pictures in a training run's folder, as PNG."""

from typing import Any

import numpy as np
import torch
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch.nn.functional import interpolate

from ..data import Examples, Images, Sequences
from ..runs.figures import MOST_LABELLED_CLASSES, caption, draw_input, draw_labels, picture_of, png
from .evaluation import tested_on

_SHEET_CLASSES, _SHEET_EXAMPLES = 30, 8


def examples(training: Examples, names: list[str] | None) -> bytes:
    """A row for each class, so that wrong labels or turned images show at a glance."""
    if isinstance(training, Images):
        return _sheet(training, names, "Training images by label")
    if training.per_step:
        return _labelled_steps(training, names)
    chosen = [
        (training.labels == label).nonzero()[:_SHEET_EXAMPLES, 0]
        for label in training.labels.unique()[:_SHEET_CLASSES]
    ]
    shown = training.take(torch.cat(chosen))
    pictures = [picture_of(shown.dense(item)) for item in shown.items]
    is_frames = len(training.shape) > 1
    size = pictures[0].shape if is_frames else (32, 48)
    pixels = torch.cat([interpolate(p[None, None], size, mode="area")[0] for p in pictures])
    pixels = 255 * (pixels - pixels.min()) / (pixels.max() - pixels.min()).clamp(min=1e-30)
    how = "summed over time" if is_frames else "channels against time"
    return _sheet(Images(pixels, shown.labels), names, f"Training sequences by label, {how}")


def _labelled_steps(sequences: Sequences, names: list[str] | None) -> bytes:
    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("Training sequences, with the label of each step")
    shown = sequences.take(slice(3))
    axes = figure.subplots(2 * len(shown.items), sharex=True, squeeze=False).reshape(-1, 2)
    for (above, below), item, labels in zip(axes, shown.items, shown.labels, strict=True):
        draw_input(above, shown.dense(item), 1.0)
        draw_labels(below, labels[: len(item)], int(sequences.labels.max()) + 1, 1.0, names)
    below.set_xlabel("step")
    return png(figure)


def _sheet(images: Images, names: list[str] | None, title: str) -> bytes:
    found = images.labels.unique().tolist()
    labels, (height, width) = found[:_SHEET_CLASSES], images.pixels.shape[1:]
    sheet = np.full((len(labels), height + 1, _SHEET_EXAMPLES, width + 1), np.nan)
    for row, label in zip(sheet, labels, strict=True):
        for place, index in enumerate((images.labels == label).nonzero()[:_SHEET_EXAMPLES, 0]):
            row[:height, place, :width] = images.pixels[index]
    figure = Figure(figsize=(5.6, 0.7 + 0.45 * len(labels)), layout="constrained")
    ax = figure.subplots()
    ax.imshow(
        sheet.reshape(len(labels) * (height + 1), -1),
        cmap="gray",
        vmin=0,
        vmax=max(1, np.nanmax(sheet)),
    )
    middles = (np.arange(len(labels)) + 0.5) * (height + 1) - 1
    ax.set_yticks(middles, [caption(label, names) for label in labels])
    shown = f": {len(labels)} of {len(found)} classes" * (len(labels) < len(found))
    ax.set(xticks=[], frame_on=False)
    ax.set_title(title + shown, fontsize=10)
    return png(figure)


def learning_curve(metrics: list[dict[str, float]]) -> bytes:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    curves = {"train_accuracy": "training, while learning", "validation_accuracy": "validation"}
    for key, label in curves.items():
        if key in metrics[0]:
            epochs, values = zip(*((row["epoch"], 100 * row[key]) for row in metrics), strict=True)
            ax.plot(epochs, values, marker="o", markersize=3, label=label)
    ax.set(xlabel="epoch", ylabel="accuracy (%)", title="Learning curve")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if not ax.lines:  # a run with no labels and no validation set
        ax.plot(
            [row["epoch"] for row in metrics], [row["spikes_per_image"] for row in metrics], "o-"
        )
        ax.set(ylabel="spikes per image")
    else:
        ax.legend(loc="lower right")
    return png(figure)


def confusion_matrix(report: dict[str, Any], names: list[str] | None) -> bytes:
    counts = np.array(report["confusion"])
    classes = len(counts)
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    ax = figure.subplots()
    shade = PowerNorm(0.4, 0, counts.max())  # so that a few errors show beside the diagonal
    ax.imshow(counts, cmap="Blues", norm=shade)
    if classes <= MOST_LABELLED_CLASSES:
        labels = [caption(label, names) for label in range(classes)]
        slanted: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if names else {}
        ax.set_xticks(range(classes + 1), [*labels, "silent"], **slanted)
        ax.set_yticks(range(classes), labels)
        for row, column in zip(*counts.nonzero(), strict=True):
            colour = "white" if shade(counts[row, column]) > 0.6 else "black"
            text = str(counts[row, column])
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    title = f"{report['accuracy']:.2%} of {tested_on(report)}"
    ax.set(xlabel="predicted class", ylabel="true class", title=title)
    return png(figure)
