"""The pictures that the commands write, as PNG. They need no display."""

import io
import math
import warnings
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import plot
from ..models.classifier import Response

_MOST_LABELLED_CLASSES = 20


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()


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
    if classes <= _MOST_LABELLED_CLASSES:
        ax.set_xticks(range(classes + 1), [*map(str, range(classes)), "silent"])
        ax.set_yticks(range(classes))
        for row, column in zip(*counts.nonzero(), strict=True):
            colour = "white" if shade(counts[row, column]) > 0.6 else "black"
            text = str(counts[row, column])
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)
    title = f"{report['accuracy']:.2%} of {report['images']:,} test images"
    ax.set(xlabel="predicted class", ylabel="true class", title=title)
    return png(figure)


def layers(pixels: np.ndarray, response: Response, dt: float, title: str) -> bytes:
    """What the network saw of one image, how each layer fired, and its output over time."""
    counts = {name: values[0] for name, values in response.counts.items() if name != "output"}
    panels = len(counts) + 2
    columns = min(panels, 4)
    figure = Figure(figsize=(3.5 * columns, 2.9 * -(-panels // columns)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    first, *middle, last = (
        figure.add_subplot(-(-panels // columns), columns, n + 1) for n in range(panels)
    )
    first.imshow(pixels, cmap="gray", vmin=0, vmax=255)
    first.set(title="what the network saw", xticks=[], yticks=[])
    for ax, (name, values) in zip(middle, counts.items(), strict=True):
        if values.dim() == 1:  # a layer with no shape of its own is laid out squarely
            side = max(n for n in range(1, math.isqrt(len(values)) + 1) if len(values) % n == 0)
            values = values.view(side, -1)
        plot.heat_maps(values, ax=ax).set_title(f"{name}: {int(values.sum()):,} spikes")
    output = response.output[:, 0].cpu()
    if (output == output.round()).all():
        plot.raster(output, dt=dt, ax=last).set(title="output spikes", ylabel="class")
    else:
        last.barh(range(output.shape[1]), output.mean(0))
        last.set(title="mean output", ylabel="class")
    if output.shape[1] <= _MOST_LABELLED_CLASSES:
        last.set_yticks(range(output.shape[1]))
    with warnings.catch_warnings(
        action="ignore"
    ):  # a file's name may need glyphs that the font lacks
        return png(figure)
