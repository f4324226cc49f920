"""The pictures that `predict --plot` draws."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from .. import plot
from ..data.photos.decoding import reduced
from ..models.classifier import Response
from ..models.sequence import SequenceNet
from ..runs.figures import MOST_LABELLED_CLASSES, caption, draw_input, draw_labels, png


def layers(
    pixels: np.ndarray, response: Response, dt: float, title: str, names: list[str] | None
) -> bytes:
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
    if output.shape[1] <= MOST_LABELLED_CLASSES:
        classes = range(output.shape[1])
        last.set_yticks(classes, [caption(label, names) for label in classes])
    return png(figure)


def over_time(
    x: Tensor,
    trains: dict[str, Tensor],
    output: Tensor,
    model: SequenceNet,
    title: str,
    names: list[str] | None,
) -> bytes:
    """One sequence [T, ...], each layer's spikes, and the output [T, 1, classes]."""
    panels, dt = len(trains) + 2, model.dt
    figure = Figure(figsize=(9, 0.6 + 1.7 * panels), layout="constrained")
    figure.suptitle(title, parse_math=False)
    first, *middle, last = figure.subplots(panels, sharex=True)
    draw_input(first, x, dt)
    first.set_title("what the network got", fontsize=10)
    for ax, (name, spikes) in zip(middle, trains.items(), strict=True):
        plot.raster(spikes, dt=dt, ax=ax).set_xlabel("")
        ax.set_title(f"{name}: {int(spikes.sum()):,} spikes", fontsize=10)
    output = output[:, 0].cpu()
    if model.per_step:
        draw_labels(last, output.argmax(1), model.classes, dt, names)
    else:
        evidence = output.cumsum(0) / len(output)
        for label in evidence[-1].argsort(descending=True)[:5].tolist():
            last.plot(
                np.arange(1, len(x) + 1) * dt, evidence[:, label], label=caption(label, names)
            )
        last.legend(loc="upper left", ncols=5, fontsize=8)
        last.set_title("the leading classes' outputs, summed so far", fontsize=10)
        last.set_ylabel("score")
    last.set(xlabel="time (ms)", xlim=(0, len(x) * dt))
    return png(figure)


def boxes(grey: np.ndarray, digits: list[dict[str, Any]], title: str) -> bytes:
    """The picture, with each digit's box and label."""
    height, width = grey.shape
    figure = Figure(figsize=(8, min(10, 1.2 + 7.5 * height / width)), layout="constrained")
    figure.suptitle(textwrap.shorten(title, 90), parse_math=False)
    ax, shown = figure.subplots(), reduced(grey, math.ceil(max(grey.shape) / 2000))
    ax.imshow(shown, cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
    for digit in digits:
        left, top, right, bottom = digit["box"]
        ax.add_patch(
            Rectangle((left, top), right - left, bottom - top, fill=False, color="crimson")
        )
        text, tag = str(digit["label"]).replace("None", "?"), {"color": "crimson", "pad": 1}
        ax.text(left, top, text, color="white", va="bottom", bbox=tag)
    return png(figure)
