"""Draws a run's examples.png, in which wrong labels or rotated images show at a glance."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import interpolate

from ..data import Images, Sequences
from ..runs.figure_helpers import (
    class_caption,
    draw_input,
    draw_labels,
    render_png,
    sequence_to_image,
    suits_curves,
)

_MAX_CLASSES = 30
_EXAMPLES_PER_CLASS = 8
_CURVES_PER_CLASS = 4
_THUMBNAIL_SIZE = (32, 48)  # channels and time
_STEP_LABELLED_EXAMPLES = 3


def draw_images(
    images: Images, class_names: list[str] | None, title: str = "Training images by label"
) -> bytes:
    """Draw a row of images for each class."""
    all_labels = images.labels.unique().tolist()
    labels = all_labels[:_MAX_CLASSES]
    height, width = images.image_size
    brightest = 255 if images.channels == 3 else max(1, float(images.pixels.max()))
    # Each cell has an extra row and column, which stay white as a gap.
    grid = np.ones((len(labels), height + 1, _EXAMPLES_PER_CLASS, width + 1, 3))
    for row, label in zip(grid, labels, strict=True):
        for column, index in enumerate(_first_of_class(images.labels, label)):
            planes = images.pixels[index].expand(3, height, width)
            row[:height, column, :width] = planes.permute(1, 2, 0) / brightest
    figure = Figure(figsize=(5.6, 0.7 + 0.45 * len(labels)), layout="constrained")
    ax = figure.subplots()
    ax.imshow(grid.reshape(len(labels) * (height + 1), -1, 3))
    row_centres = (np.arange(len(labels)) + 0.5) * (height + 1) - 1
    ax.set_yticks(row_centres, [class_caption(label, class_names) for label in labels])
    ax.set(xticks=[], frame_on=False)
    if len(labels) < len(all_labels):
        title += f": {len(labels)} of {len(all_labels)} classes"
    ax.set_title(title, fontsize=10)
    return render_png(figure)


def draw_sequences(sequences: Sequences, class_names: list[str] | None) -> bytes:
    """Draw a row of thumbnails for each class, or a few sequences with their steps' labels."""
    if sequences.per_step:
        return _draw_labelled_steps(sequences, class_names)
    labels = sequences.labels.unique().tolist()[:_MAX_CLASSES]
    indices = torch.cat([_first_of_class(sequences.labels, label) for label in labels])
    shown = sequences.take(indices)
    if suits_curves(shown.to_dense(shown.items[0])):
        return _draw_curves(shown, class_names)
    pictures = [sequence_to_image(shown.to_dense(item)) for item in shown.items]
    are_frames = len(sequences.shape) > 1
    size = pictures[0].shape if are_frames else _THUMBNAIL_SIZE
    pixels = torch.cat([interpolate(p[None, None], size, mode="area")[0] for p in pictures])
    pixels = 255 * (pixels - pixels.min()) / (pixels.max() - pixels.min()).clamp(min=1e-30)
    view = "summed over time" if are_frames else "channels against time"
    title = f"Training sequences by label, {view}"
    return draw_images(Images(pixels, shown.labels), class_names, title)


def _draw_curves(sequences: Sequences, class_names: list[str] | None) -> bytes:
    labels = sequences.labels.unique().tolist()
    figure = Figure(figsize=(9, 0.9 + 0.8 * len(labels)), layout="constrained")
    figure.suptitle("Training sequences by label, with a curve for each channel", fontsize=10)
    axes = figure.subplots(len(labels), _CURVES_PER_CLASS, sharex=True, sharey=True, squeeze=False)
    for row, label in zip(axes, labels, strict=True):
        for ax, index in zip(row, _first_of_class(sequences.labels, label), strict=False):
            ax.plot(sequences.items[index], linewidth=0.7)
        row[0].set_ylabel(class_caption(label, class_names), rotation=0, ha="right", va="center")
    figure.supxlabel("step", fontsize=10)
    return render_png(figure)


def _draw_labelled_steps(sequences: Sequences, class_names: list[str] | None) -> bytes:
    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("Training sequences, with the label of each step")
    shown = sequences.take(slice(_STEP_LABELLED_EXAMPLES))
    classes = int(sequences.labels.max()) + 1
    axes = figure.subplots(2 * len(shown.items), sharex=True, squeeze=False).reshape(-1, 2)
    for (input_ax, label_ax), item, labels in zip(axes, shown.items, shown.labels, strict=True):
        # With a dt of 1, the time axis counts steps.
        draw_input(input_ax, shown.to_dense(item), 1.0)
        draw_labels(label_ax, labels[: len(item)], classes, 1.0, class_names)
    axes[-1, -1].set_xlabel("step")
    return render_png(figure)


def _first_of_class(labels: Tensor, label: int) -> Tensor:
    """The indices of the first few examples that have this label."""
    return (labels == label).nonzero()[:_EXAMPLES_PER_CLASS, 0]
