"""Figures as files. They need no display."""

import io
import warnings

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..errors import printable

MOST_LABELLED_CLASSES = 20
_LONGEST_CAPTION = 24


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may need glyphs that the font lacks
        figure.savefig(content, format="png", dpi=120)
    return content.getvalue()


def caption(label: int, names: list[str] | None) -> str:
    """A class's name or number, which matplotlib will not take for mathematics."""
    name = printable(names[label]) if names and label < len(names) else str(label)
    name = name if len(name) <= _LONGEST_CAPTION else name[: _LONGEST_CAPTION - 1] + "…"
    return name.replace("$", r"\$")


def picture_of(x: Tensor) -> Tensor:
    """Of a sequence [T, ...]: channels upwards against time, or frames summed over time."""
    x = x.float().cpu()
    return x.T.flip(0) if x.dim() == 2 else x.flatten(0, -3).sum(0)


def draw_input(ax: Axes, x: Tensor, dt: float) -> None:
    """A sequence [T, ...] against time. Frames are summed over each sixth of it."""
    if x.dim() > 2:
        strip = torch.cat([picture_of(part) for part in x.tensor_split(min(6, len(x)))], dim=1)
        ax.imshow(strip, cmap="magma", aspect="auto", extent=(0, len(x) * dt, len(strip), 0))
        ax.set_ylabel("row")
        return
    extent = (0, len(x) * dt, -0.5, x.shape[1] - 0.5)
    tall = picture_of(x).repeat_interleave(-(-200 // x.shape[1]), 0)  # so that no channel blurs
    ax.imshow(tall, cmap="magma", aspect="auto", extent=extent)
    ax.set_ylabel("channel")
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def draw_labels(ax: Axes, labels: Tensor, classes: int, dt: float, names: list[str] | None) -> None:
    """A label [T] for each step; negative ones are left out."""
    (steps,) = (labels >= 0).nonzero(as_tuple=True)
    ax.plot((steps + 0.5) * dt, labels[steps], "s", markersize=1.5)
    ax.set(ylabel="class", ylim=(-0.5, classes - 0.5))
    if classes <= MOST_LABELLED_CLASSES // 2:
        ax.set_yticks(range(classes), [caption(label, names) for label in range(classes)], size=7)
