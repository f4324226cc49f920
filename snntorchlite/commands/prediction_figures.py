"""Draws the figures of `predict --plot`, as PNG."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from .. import plot
from ..data.photos.pixel_arrays import shrink
from ..models.classifier import Response
from ..models.sequence import SequenceNet
from ..runs.figure_helpers import (
    MAX_LABELLED_CLASSES,
    class_caption,
    draw_input,
    draw_labels,
    render_png,
)
from .prediction_results import Result, format_digit

_MAX_COLUMNS = 4
_LEADING_CLASSES = 5
_MAX_RASTER_ROWS = 128
_MAX_PICTURE_SIDE = 2000  # pixels; a larger picture is scaled down before it is drawn
_MAX_TITLE_LENGTH = 90


def draw_image_response(
    pixels: np.ndarray, response: Response, dt: float, title: str, class_names: list[str] | None
) -> bytes:
    """Draw one input image, each hidden layer's spike counts, and the output."""
    layer_counts = {name: counts[0] for name, counts in response.counts.items() if name != "output"}
    panels = len(layer_counts) + 2
    columns = min(panels, _MAX_COLUMNS)
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(3.5 * columns, 2.9 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
    input_ax, *layer_axes, output_ax = axes
    picture = np.moveaxis(pixels, 0, -1) if pixels.ndim == 3 else pixels  # colour comes last
    input_ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
    input_ax.set(title="what the network saw", xticks=[], yticks=[])
    for ax, (name, counts) in zip(layer_axes, layer_counts.items(), strict=True):
        if counts.dim() == 1:
            counts = _arrange_as_rectangle(counts)
        plot.heat_maps(counts, ax=ax).set_title(f"{name}: {int(counts.sum()):,} spikes")
    _draw_image_output(output_ax, response.output[:, 0].cpu(), dt, class_names)
    return render_png(figure)


def draw_sequence_response(
    x: Tensor,
    spike_trains: dict[str, Tensor],
    output: Tensor,
    model: SequenceNet,
    title: str,
    class_names: list[str] | None,
) -> bytes:
    """Draw one sequence [T, ...], each layer's spikes and the output [T, 1, classes], over time."""
    dt = model.dt
    panels = len(spike_trains) + 2
    figure = Figure(figsize=(9, 0.6 + 1.7 * panels), layout="constrained")
    figure.suptitle(title, parse_math=False)
    input_ax, *layer_axes, output_ax = figure.subplots(panels, sharex=True)
    draw_input(input_ax, x, dt)
    input_ax.set_title("what the network got", fontsize=10)
    for ax, (name, spikes) in zip(layer_axes, spike_trains.items(), strict=True):
        stride = math.ceil(spikes.shape[2] / _MAX_RASTER_ROWS)
        plot.raster(spikes[..., ::stride], dt=dt, ax=ax).set_xlabel("")
        shown = f" in all; one neuron in {stride} is shown" if stride > 1 else ""
        ax.set_title(f"{name}: {int(spikes.sum()):,} spikes{shown}", fontsize=10)
    output = output[:, 0].cpu()
    if model.per_step:
        draw_labels(output_ax, output.argmax(1), model.classes, dt, class_names)
    else:
        _draw_running_scores(output_ax, output, dt, class_names)
    counts_steps = dt == 1 and model.encoder is None  # such a model may not know its data's rate
    output_ax.set(xlabel="step" if counts_steps else "time (ms)", xlim=(0, len(x) * dt))
    return render_png(figure)


def draw_digit_boxes(picture: np.ndarray, digits: list[Result], title: str) -> bytes:
    """Draw a grey picture, with each digit's box and label."""
    height, width = picture.shape
    figure = Figure(figsize=(8, min(10, 1.2 + 7.5 * height / width)), layout="constrained")
    figure.suptitle(textwrap.shorten(title, _MAX_TITLE_LENGTH), parse_math=False)
    ax = figure.subplots()
    smaller = shrink(picture, math.ceil(max(height, width) / _MAX_PICTURE_SIDE))
    ax.imshow(smaller, cmap="gray", vmin=0, vmax=1, extent=(0, width, height, 0))
    for digit in digits:
        left, top, right, bottom = digit["box"]
        box = Rectangle((left, top), right - left, bottom - top, fill=False, color="crimson")
        ax.add_patch(box)
        background = {"color": "crimson", "pad": 1}
        ax.text(left, top, format_digit(digit), color="white", va="bottom", bbox=background)
    return render_png(figure)


def _arrange_as_rectangle(values: Tensor) -> Tensor:
    """Lay out a flat layer's values in the rectangle that is closest to a square."""
    count = len(values)
    rows = max(side for side in range(1, math.isqrt(count) + 1) if count % side == 0)
    return values.view(rows, -1)


def _draw_image_output(ax: Axes, output: Tensor, dt: float, class_names: list[str] | None) -> None:
    """Draw output [T, classes] as a raster if it is spikes, and otherwise as its mean."""
    classes = range(output.shape[1])
    if (output == output.round()).all():
        plot.raster(output, dt=dt, ax=ax).set(title="output spikes", ylabel="class")
    else:
        ax.barh(classes, output.mean(0))
        ax.set(title="mean output", ylabel="class")
    if len(classes) <= MAX_LABELLED_CLASSES:
        ax.set_yticks(classes, [class_caption(label, class_names) for label in classes])


def _draw_running_scores(
    ax: Axes, output: Tensor, dt: float, class_names: list[str] | None
) -> None:
    """Draw how the leading classes' scores build up from output [T, classes]."""
    scores = output.cumsum(0) / len(output)
    times = np.arange(1, len(output) + 1) * dt
    for label in scores[-1].argsort(descending=True)[:_LEADING_CLASSES].tolist():
        ax.plot(times, scores[:, label], label=class_caption(label, class_names))
    ax.legend(loc="best", ncols=_LEADING_CLASSES, fontsize=8)
    ax.set_title("the leading classes' outputs, summed so far", fontsize=10)
    ax.set_ylabel("score")
