"""Draws a finished run's learning curve and confusion matrix, as PNG."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..runs.figure_helpers import MAX_LABELLED_CLASSES, class_caption, render_png
from .evaluation import describe_test_set

_CURVES = {
    "train_accuracy": "training, while learning",
    "leave_one_out_accuracy": "training, with each sequence left out in turn",
    "validation_accuracy": "validation",
}
_SLANTED_TEXT: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def draw_learning_curve(metrics: list[dict[str, float]]) -> bytes:
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    epochs = [row["epoch"] for row in metrics]
    for key, label in _CURVES.items():
        if any(key in row for row in metrics):
            percentages = [100 * row.get(key, np.nan) for row in metrics]
            ax.plot(epochs, percentages, marker="o", markersize=3, label=label)
    ax.set(xlabel="epoch", ylabel="accuracy (%)", title="Learning curve")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(loc="best")
        ax.set_ylim(top=min(ax.get_ylim()[1], 100.5))
    elif metrics:  # An unsupervised run without a validation set has no accuracy to show.
        ax.plot(epochs, [row["spikes_per_image"] for row in metrics], "o-")
        ax.set(ylabel="spikes per image")
    return render_png(figure)


def draw_confusion_matrix(report: dict[str, Any], class_names: list[str] | None) -> bytes:
    counts = np.array(report["confusion"])
    classes = len(counts)
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    ax = figure.subplots()
    shade = PowerNorm(0.4, 0, counts.max())  # keeps a few errors visible beside the diagonal
    ax.imshow(counts, cmap="Blues", norm=shade)
    if classes <= MAX_LABELLED_CLASSES:
        captions = [class_caption(label, class_names) for label in range(classes)]
        text_style = _SLANTED_TEXT if class_names else {}
        ax.set_xticks(range(classes + 1), [*captions, "silent"], **text_style)
        ax.set_yticks(range(classes), captions)
        for row, column in np.argwhere(counts):
            count = counts[row, column]
            text_colour = "white" if shade(count) > 0.6 else "black"
            ax.text(
                column, row, str(count), ha="center", va="center", color=text_colour, fontsize=8
            )
    title = f"{report['accuracy']:.2%} of {describe_test_set(report)}"
    ax.set(xlabel="predicted class", ylabel="true class", title=title)
    return render_png(figure)
