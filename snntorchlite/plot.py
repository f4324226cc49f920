"""Pictures of spikes, potentials and weights.

Each function draws on `ax`, or on a new pyplot figure, and returns it. Tensors may be on any device
and may have gradients. No display is needed: `ax.figure.savefig("spikes.png")`.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._checks import POSITIVE, check
from .learning.stdp import STDP, heights
from .neurons.izhikevich import PRESETS, Izhikevich

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .conversion.report import ConversionReport

__all__ = [
    "accuracy_over_steps",
    "event_raster",
    "heat_maps",
    "izhikevich_patterns",
    "pixel_response",
    "raster",
    "stdp_window",
    "voltage",
    "weights",
]


def raster(spikes: Tensor, *, dt: float = 1.0, ax: "Axes | None" = None) -> "Axes":
    """A dot for each spike in [T, ...]; all dimensions after time count as neurons. dt is in ms."""
    trains = _columns(spikes)
    steps, neurons = torch.from_numpy(trains).nonzero().T
    return event_raster(steps, neurons, trains.shape, dt=dt, ax=ax)


def event_raster(
    steps: Tensor,
    neurons: Tensor,
    shape: tuple[int, ...],
    *,
    dt: float = 1.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """A raster from each spike's step and neuron, over a run of `shape` = (steps, neurons)."""
    check("dt", dt, POSITIVE)
    ax, (length, count) = _axes(ax), (max(size, 1) for size in shape)
    style = (
        {"marker": "|", "markersize": min(10, 160 / count)} if count <= 60 else _dots(len(steps))
    )
    ax.plot(
        _array(steps) * dt,
        _array(neurons),
        linestyle="none",
        color="black",
        rasterized=True,
        clip_on=False,
        in_layout=False,
        **style,
    )
    ax.set(xlim=(0, length * dt), ylim=(-0.5, count - 0.5), xlabel="time (ms)", ylabel="neuron")
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    return ax


def voltage(
    v: Tensor,
    *,
    threshold: float | Tensor | None = None,
    spikes: Tensor | None = None,
    dt: float = 1.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """A line for each neuron of a trace [T, ...] in mV, with the threshold and the spikes."""
    check("dt", dt, POSITIVE)
    ax, traces = _axes(ax), _columns(v)
    ax.plot(np.arange(len(traces)) * dt, traces, linewidth=1)
    for number, level in enumerate([] if threshold is None else np.unique(_array(threshold))):
        ax.axhline(level, color="grey", linestyle="--", label=None if number else "threshold")
    if spikes is not None:
        times = _columns(spikes).nonzero()[0] * dt
        top = ax.get_xaxis_transform()
        ax.plot(
            times,
            np.ones_like(times),
            "v",
            color="crimson",
            transform=top,
            clip_on=False,
            in_layout=False,
            markersize=4,
            label="spike",
        )
    ax.set(xlim=(0, max(len(traces), 1) * dt), xlabel="time (ms)", ylabel="potential (mV)")
    if threshold is not None or spikes is not None:
        ax.legend(loc="lower right", fontsize="small")
    return ax


def pixel_response(pixels: Tensor, counts: Tensor, *, ax: "Axes | None" = None) -> "Axes":
    """Each input neuron's number of spikes against its pixel's value; both of one size."""
    if pixels.numel() != counts.numel():
        raise ValueError(
            f"pixels {list(pixels.shape)} and counts {list(counts.shape)} differ in size"
        )
    ax = _axes(ax)
    ax.plot(_array(pixels).ravel(), _array(counts).ravel(), ".", markersize=4)
    ax.set(xlabel="pixel value", ylabel="spikes")
    return ax


def heat_maps(counts: Tensor, *, ax: "Axes | None" = None) -> "Axes":
    """One sample's spike counts [maps, H, W], side by side on one colour scale."""
    maps = _maps(counts)
    return _mosaic(maps, _axes(ax), "spikes", cmap="magma", vmin=0, vmax=maps.max() or 1)


def weights(weight: Tensor, *, ax: "Axes | None" = None) -> "Axes":
    """Filters or weights [..., H, W], side by side: positive in red and negative in blue."""
    maps = _maps(weight)
    limit = np.abs(maps).max() or 1
    return _mosaic(maps, _axes(ax), "weight", cmap="RdBu_r", vmin=-limit, vmax=limit)


def accuracy_over_steps(report: "ConversionReport", *, ax: "Axes | None" = None) -> "Axes":
    """A converted network's accuracy beside the ANN's or, with no labels, its agreement with it."""
    ax, has_labels = _axes(ax), report.accuracy is not None
    shares = 100 * _array(report.agreement if report.accuracy is None else report.accuracy)
    best = 100 * (1 if report.ann_accuracy is None else report.ann_accuracy)
    ax.plot(np.arange(1, len(shares) + 1), shares, ".-", label="spiking")
    ax.axhline(best, color="grey", linestyle="--", label="ANN")
    # The first steps are near chance, and would flatten the part that matters.
    low, high = min(best, shares[len(shares) // 8 :].min()), max(best, shares.max())
    ax.set_ylim(max(-1, low - 2), high + 1)
    ax.set(xlabel="steps", ylabel="accuracy (%)" if has_labels else "agreement with the ANN (%)")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(loc="lower right")
    return ax


def stdp_window(rule: STDP, *, ax: "Axes | None" = None) -> "Axes":
    """A rule's Δ, before its bounds, against t_pre − t_post."""
    ax, reach = _axes(ax), 4 * max(rule.tau_plus, rule.tau_minus)
    lag = np.linspace(0, reach, 200)
    up, down = heights(rule)
    ax.plot(-lag, up * np.exp(-lag / rule.tau_plus), label="pre before post")
    ax.plot(lag, down * np.exp(-lag / rule.tau_minus), label="post before pre")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel=r"$t_\mathrm{pre} - t_\mathrm{post}$ (ms)", ylabel="change of weight")
    ax.legend()
    return ax


def izhikevich_patterns(
    current: float | Tensor = 10.0, *, dt: float = 0.1, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """The eight presets under a `current` [T], or a constant one for 300 ms.

    `options` go to `Izhikevich`.
    """
    neuron = Izhikevich.preset(list(PRESETS), dt=dt, **options)
    drive = torch.from_numpy(_array(current)).float()
    drive = drive.flatten() if drive.dim() else drive.expand(round(300 / dt))
    out = neuron.run(drive[:, None].expand(-1, len(PRESETS)), record=["v"])
    v = torch.where(out.spikes > 0, neuron.v_threshold, out.traces["v"])
    ax, offsets = _axes(ax, height=6), -130 * np.arange(len(PRESETS))
    ax.plot(np.arange(len(v)) * dt, _array(v) + offsets, linewidth=0.8)
    ax.set_yticks(offsets - 65, list(PRESETS))
    ax.set(
        xlim=(0, len(v) * dt), xlabel="time (ms)", ylabel="potential (ticks at −65 mV, peaks at 30)"
    )
    return ax


def _axes(ax: "Axes | None", height: float = 3.6) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def _array(values: Any) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().double().numpy()


def _columns(values: Tensor) -> np.ndarray:
    array = np.atleast_1d(_array(values))
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _dots(count: int) -> dict[str, Any]:
    size = min(2.0, max(0.4, 120 / math.sqrt(count + 1)))
    return {"marker": "s", "markersize": size, "markeredgewidth": 0}


def _maps(values: Tensor) -> np.ndarray:
    if values.dim() < 2 or not values.numel():
        raise ValueError(f"expected maps [..., H, W], got {list(values.shape)}; reshape them first")
    return _array(values).reshape(-1, *values.shape[-2:])


def _mosaic(maps: np.ndarray, ax: "Axes", label: str, **style: Any) -> "Axes":
    count, height, width = maps.shape
    columns = math.ceil(math.sqrt(count))
    columns = next((c for c in range(columns, 2 * columns) if count % c == 0), columns)
    sheet = np.full((math.ceil(count / columns), height + 1, columns, width + 1), np.nan)
    for number, single in enumerate(maps):
        sheet[number // columns, :-1, number % columns, :-1] = single
    picture = ax.imshow(
        sheet.reshape(-1, columns * (width + 1))[:-1, :-1], interpolation="nearest", **style
    )
    ax.set_axis_off()
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(6, integer=bool((maps == maps.round()).all()))
    ax.figure.colorbar(picture, ax=ax, label=label, ticks=ticks, shrink=0.8)
    return ax
