"""Drawing helpers for the figures that the commands save as files. They need no display."""

import io
import math
import warnings

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..errors import escape_unprintable

MAX_LABELLED_CLASSES = 20  # with more classes than this, an axis has no room for their names
_MAX_CAPTION_LENGTH = 24
_MAX_SNAPSHOTS = 6
_MIN_IMAGE_ROWS = 200
_MAX_CURVES = 8


def render_png(figure: Figure) -> bytes:
    """Return the content of a PNG file that shows the figure."""
    content = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may need glyphs that the font lacks
        figure.savefig(content, format="png", dpi=120)
    return content.getvalue()


def class_caption(label: int, names: list[str] | None) -> str:
    """Return a class's name, or else its number, in a form that is safe to draw."""
    if not names or label >= len(names):
        return str(label)
    name = escape_unprintable(names[label])
    if len(name) > _MAX_CAPTION_LENGTH:
        name = name[: _MAX_CAPTION_LENGTH - 1] + "…"
    return name.replace("$", r"\$")  # matplotlib typesets text between dollar signs as a formula


def sequence_to_image(x: Tensor) -> Tensor:
    """Turn a sequence into a 2-D image.

    [T, channels] becomes [channels, T], with channel 0 at the bottom. Frames [T, ..., H, W] are
    summed to [H, W].
    """
    x = x.float().cpu()
    if x.dim() == 2:
        if x.abs().max() > 1:  # in raw measurements, offsets and glitches would hide all else
            x = x - x.median(0).values
            limit = x.abs().flatten().kthvalue(math.ceil(0.995 * x.numel())).values
            x = x.clamp(-limit, limit) if limit else x
        return x.T.flip(0)
    return x.flatten(0, -3).sum(0)


def suits_curves(x: Tensor) -> bool:
    """Whether a sequence [T, ...] has a few channels of measurements, and not spikes or frames."""
    return x.dim() == 2 and x.shape[1] <= _MAX_CURVES and len(x.unique()) > 3


def draw_input(ax: Axes, x: Tensor, dt: float) -> None:
    """Draw a sequence [T, ...] against time. Frames are shown as six snapshots, side by side."""
    duration = len(x) * dt
    if x.dim() > 2:
        chunks = x.tensor_split(min(_MAX_SNAPSHOTS, len(x)))
        strip = torch.cat([sequence_to_image(chunk) for chunk in chunks], dim=1)
        ax.imshow(strip, cmap="magma", aspect="auto", extent=(0, duration, len(strip), 0))
        ax.set_ylabel("row")
    elif suits_curves(x):
        ax.plot((torch.arange(len(x)) + 0.5) * dt, x, linewidth=0.8)
        ax.set_ylabel("value")
    else:
        channels = x.shape[1]
        # Repeating the rows keeps matplotlib from blurring one channel into the next.
        image = sequence_to_image(x).repeat_interleave(math.ceil(_MIN_IMAGE_ROWS / channels), dim=0)
        ax.imshow(image, cmap="magma", aspect="auto", extent=(0, duration, -0.5, channels - 0.5))
        ax.set_ylabel("channel")
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def draw_labels(ax: Axes, labels: Tensor, classes: int, dt: float, names: list[str] | None) -> None:
    """Draw the label [T] of each step against time. Steps with a negative label are left out."""
    (steps,) = (labels >= 0).nonzero(as_tuple=True)
    ax.plot((steps + 0.5) * dt, labels[steps], "s", markersize=1.5)
    ax.set(ylabel="class", ylim=(-0.5, classes - 0.5))
    if classes <= MAX_LABELLED_CLASSES // 2:
        captions = [class_caption(label, names) for label in range(classes)]
        ax.set_yticks(range(classes), captions, size=7)
