"""The picture that `predict --plot` draws."""

import math
import warnings

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from ..models.classifier import Response
from ..runs.figures import MOST_LABELLED_CLASSES, png


def draw_layers(pixels: np.ndarray, response: Response, dt: float, title: str) -> bytes:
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
        last.set_yticks(range(output.shape[1]))
    with warnings.catch_warnings(
        action="ignore"
    ):  # a file's name may need glyphs that the font lacks
        return png(figure)
