"""Plots of spikes, potentials and weights.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. Tensors may be on any
device and may require gradients. No display is needed: use `ax.figure.savefig("spikes.png")`.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._checks import POSITIVE, check
from .learning.stdp import STDP, pair_amplitudes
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

_MAX_NEURONS_WITH_TICKS = 60  # a raster of more neurons shows its spikes as dots

_PATTERN_DURATION_MS = 300
_PATTERN_SPACING_MV = 130  # between the traces of two Izhikevich presets
_PATTERN_LABEL_MV = -65  # the potential at which each trace has its name


def raster(spikes: Tensor, *, dt: float = 1.0, ax: "Axes | None" = None) -> "Axes":
    """Plot a mark for each spike in [T, ...]. All dimensions after time count as neurons, and `dt`
    is in ms.
    """
    trains = _flatten_neurons(spikes)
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
    """Plot a raster from the step and the neuron of each spike. `shape` is the whole run's number
    of steps and number of neurons.
    """
    check("dt", dt, POSITIVE)
    ax = _get_or_create_axes(ax)
    step_count, neuron_count = (max(size, 1) for size in shape)
    ax.plot(
        _to_numpy(steps) * dt,
        _to_numpy(neurons),
        linestyle="none",
        color="black",
        rasterized=True,
        clip_on=False,
        in_layout=False,
        **_choose_raster_marker(neuron_count, spike_count=len(steps)),
    )
    ax.set(xlim=(0, step_count * dt), ylim=(-0.5, neuron_count - 0.5))
    ax.set(xlabel="time (ms)", ylabel="neuron")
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
    """Plot membrane potentials [T, ...] in mV, with one line for each neuron. The threshold and
    the spikes are marked if they are given.
    """
    check("dt", dt, POSITIVE)
    ax = _get_or_create_axes(ax)
    traces = _flatten_neurons(v)
    ax.plot(np.arange(len(traces)) * dt, traces, linewidth=1)
    if threshold is not None:
        for index, level in enumerate(np.unique(_to_numpy(threshold))):
            label = "threshold" if index == 0 else None  # one entry in the legend is enough
            ax.axhline(level, color="grey", linestyle="--", label=label)
    if spikes is not None:
        spike_steps, _ = _flatten_neurons(spikes).nonzero()
        times = spike_steps * dt
        ax.plot(
            times,
            np.ones_like(times),
            "v",
            color="crimson",
            transform=ax.get_xaxis_transform(),  # so that a height of 1 is the top edge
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
    """Plot each input neuron's spike count against the value of its pixel. Both tensors must have
    the same number of elements.
    """
    if pixels.numel() != counts.numel():
        raise ValueError(
            f"pixels {list(pixels.shape)} and counts {list(counts.shape)} differ in size; pass one "
            "count for each pixel"
        )
    ax = _get_or_create_axes(ax)
    ax.plot(_to_numpy(pixels).ravel(), _to_numpy(counts).ravel(), ".", markersize=4)
    ax.set(xlabel="pixel value", ylabel="spikes")
    return ax


def heat_maps(counts: Tensor, *, ax: "Axes | None" = None) -> "Axes":
    """Show one sample's spike counts [maps, H, W] side by side, on one colour scale."""
    maps = _flatten_maps(counts)
    limit = maps.max() or 1
    return _draw_maps(maps, ax, "spikes", cmap="magma", vmin=0, vmax=limit)


def weights(weight: Tensor, *, ax: "Axes | None" = None) -> "Axes":
    """Show filters or weights [..., H, W] side by side, positive in red and negative in blue."""
    maps = _flatten_maps(weight)
    limit = np.abs(maps).max() or 1
    return _draw_maps(maps, ax, "weight", cmap="RdBu_r", vmin=-limit, vmax=limit)


def accuracy_over_steps(report: "ConversionReport", *, ax: "Axes | None" = None) -> "Axes":
    """Plot a converted network's accuracy after each step, and the ANN's accuracy. For a report
    without labels, plot how often the two networks agree, and for a regression the output's error.
    """
    ax = _get_or_create_axes(ax)
    if report.agreement.isnan().all():
        errors = 100 * _to_numpy(report.output_error)
        ax.plot(np.arange(1, len(errors) + 1), errors, ".-")
        ax.set(xlabel="steps", ylabel="output error (% of the ANN's output)", ylim=(0, None))
        return ax
    if report.accuracy is None:
        percentages = 100 * _to_numpy(report.agreement)
        y_label = "agreement with the ANN (%)"
    else:
        percentages = 100 * _to_numpy(report.accuracy)
        y_label = "accuracy (%)"
    ann_percentage = 100 if report.ann_accuracy is None else 100 * report.ann_accuracy
    ax.plot(np.arange(1, len(percentages) + 1), percentages, ".-", label="spiking")
    ax.axhline(ann_percentage, color="grey", linestyle="--", label="ANN")

    # The first steps are near chance. Making room for them would flatten the part that matters.
    settled = percentages[len(percentages) // 8 :]
    lowest = min(ann_percentage, settled.min())
    highest = max(ann_percentage, percentages.max())
    ax.set_ylim(max(-1, lowest - 2), highest + 1)
    ax.set(xlabel="steps", ylabel=y_label)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(loc="lower right")
    return ax


def stdp_window(rule: STDP, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a rule's weight change Δ against t_pre − t_post, before the bounds are applied."""
    ax = _get_or_create_axes(ax)
    lag = np.linspace(0, 4 * max(rule.tau_plus, rule.tau_minus), 200)
    causal, acausal = pair_amplitudes(rule)
    ax.plot(-lag, causal * np.exp(-lag / rule.tau_plus), label="pre before post")
    ax.plot(lag, acausal * np.exp(-lag / rule.tau_minus), label="post before pre")
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xlabel=r"$t_\mathrm{pre} - t_\mathrm{post}$ (ms)", ylabel="change of weight")
    ax.legend()
    return ax


def izhikevich_patterns(
    current: float | Tensor = 10.0, *, dt: float = 0.1, ax: "Axes | None" = None, **options: Any
) -> "Axes":
    """Plot how the eight `Izhikevich` presets respond to a current [T], or to a constant current
    for 300 ms.

    `options` are passed on to `Izhikevich`.
    """
    names = list(PRESETS)
    neurons = Izhikevich.preset(names, dt=dt, **options)
    currents = torch.from_numpy(_to_numpy(current)).float()
    if currents.dim() == 0:
        currents = currents.expand(round(_PATTERN_DURATION_MS / dt))
    output = neurons.run(currents.flatten()[:, None].expand(-1, len(names)), record=["v"])
    # The recorded potential is already reset, so each spike's peak is put back.
    v = torch.where(output.spikes > 0, neurons.v_threshold, output.traces["v"])

    ax = _get_or_create_axes(ax, height=6)
    offsets = -_PATTERN_SPACING_MV * np.arange(len(names))
    ax.plot(np.arange(len(v)) * dt, _to_numpy(v) + offsets, linewidth=0.8)
    ax.set_yticks(offsets + _PATTERN_LABEL_MV, names)
    ax.set(
        xlim=(0, len(v) * dt), xlabel="time (ms)", ylabel="potential (ticks at −65 mV, peaks at 30)"
    )
    return ax


def _get_or_create_axes(ax: "Axes | None", height: float = 3.6) -> "Axes":
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, new_axes = pyplot.subplots(figsize=(6.4, height), layout="constrained")
    return new_axes


def _to_numpy(values: Tensor | float) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().double().numpy()


def _flatten_neurons(values: Tensor) -> np.ndarray:
    """Convert [T, ...] to an array [T, neurons]."""
    array = np.atleast_1d(_to_numpy(values))
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _flatten_maps(values: Tensor) -> np.ndarray:
    """Convert [..., H, W] to an array [maps, H, W]."""
    if values.dim() < 2 or not values.numel():
        raise ValueError(f"expected maps [..., H, W], got {list(values.shape)}; reshape them first")
    return _to_numpy(values).reshape(-1, *values.shape[-2:])


def _choose_raster_marker(neuron_count: int, spike_count: int) -> dict[str, Any]:
    """Ticks that fit their row if there are few neurons, or dots that shrink with their number."""
    if neuron_count <= _MAX_NEURONS_WITH_TICKS:
        return {"marker": "|", "markersize": min(10, 160 / neuron_count)}
    size = min(2.0, max(0.4, 120 / math.sqrt(spike_count + 1)))
    return {"marker": "s", "markersize": size, "markeredgewidth": 0}


def _draw_maps(maps: np.ndarray, ax: "Axes | None", label: str, **style: Any) -> "Axes":
    """Draw maps [count, H, W] as one image, with a colour bar that has the given label."""
    from matplotlib.ticker import MaxNLocator

    ax = _get_or_create_axes(ax)
    image = ax.imshow(_tile_maps(maps), interpolation="nearest", **style)
    ax.set_axis_off()
    has_only_integers = bool((maps == maps.round()).all())
    ticks = MaxNLocator(6, integer=has_only_integers)
    ax.figure.colorbar(image, ax=ax, label=label, ticks=ticks, shrink=0.8)
    return ax


def _tile_maps(maps: np.ndarray) -> np.ndarray:
    """Arrange maps [count, H, W] in a grid. The gaps between them are NaN, which is drawn blank."""
    count, height, width = maps.shape
    columns = _choose_column_count(count)
    rows = math.ceil(count / columns)
    # Each cell has a gap of one pixel below it and to its right.
    cells = np.full((rows, height + 1, columns, width + 1), np.nan)
    for index, values in enumerate(maps):
        row, column = divmod(index, columns)
        cells[row, :height, column, :width] = values
    grid = cells.reshape(rows * (height + 1), columns * (width + 1))
    return grid[:-1, :-1]


def _choose_column_count(count: int) -> int:
    """The width of a roughly square grid of `count` cells, with a full last row if possible."""
    side = math.ceil(math.sqrt(count))
    for columns in range(side, 2 * side):
        if count % columns == 0:
            return columns
    return side
