"""The pictures in a training run's folder, as PNG."""

from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..runs.figures import MOST_LABELLED_CLASSES, png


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


def confusion_matrix(report: dict[str, Any]) -> bytes:
    counts = np.array(report["confusion"])
    classes = len(counts)
    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    ax = figure.subplots()
    shade = PowerNorm(0.4, 0, counts.max())  # so that a few errors show beside the diagonal
    ax.imshow(counts, cmap="Blues", norm=shade)
    if classes <= MOST_LABELLED_CLASSES:
        ax.set_xticks(range(classes + 1), [*map(str, range(classes)), "silent"])
        ax.set_yticks(range(classes))
        for row, column in zip(*counts.nonzero(), strict=True):
            colour = "white" if shade(counts[row, column]) > 0.6 else "black"
            text = str(counts[row, column])
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    title = f"{report['accuracy']:.2%} of {report['images']:,} test images"
    ax.set(xlabel="predicted class", ylabel="true class", title=title)
    return png(figure)
