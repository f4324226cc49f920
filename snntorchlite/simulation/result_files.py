"""Writing a simulation's spikes, figures and learned weights into its folder."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from .. import plot
from .._files import fallback_path, remove_if_possible, replace_atomically, write_atomically
from ..models import PatchNetwork
from ..runs.figure_helpers import render_png
from .run import SimulationResult

_FILE_NAMES = ("spikes.npz", "raster.png", "spectrum.png", "weights.png", "network.safetensors")
_MAX_RASTER_MS = 1000  # the raster shows only the start of a longer run
_MAX_RASTER_SPIKES = 300_000  # with more spikes, it shows only some of the neurons
_MAX_WEIGHT_IMAGES = 64
_SPECTRUM_WINDOW = 1000  # steps, which is one second of the cortex model
_ALPHA_BAND_HZ = (8, 12)


def write_results(out: Path, result: SimulationResult) -> None:
    for name in _FILE_NAMES:  # an overwritten run may have left files that this one does not write
        remove_if_possible(out / name)
    _write_spikes(out / "spikes.npz", result)
    write_atomically(out / "raster.png", render_png(_draw_raster(result)))
    if result.network is None:
        write_atomically(out / "spectrum.png", render_png(_draw_spectrum(result)))
    else:
        _write_network(out / "network.safetensors", result.network)
        write_atomically(out / "weights.png", render_png(_draw_weights(result.network)))


def _write_spikes(path: Path, result: SimulationResult) -> None:
    with replace_atomically(path, fallback_path(path)) as temporary, temporary.open("wb") as file:
        np.savez(
            file,
            time_ms=result.steps.numpy() * result.dt,
            neuron=result.neurons.int().numpy(),
            layer_starts=result.starts,
        )


def _write_network(path: Path, network: PatchNetwork) -> None:
    with replace_atomically(path, fallback_path(path)) as temporary:
        network.save(temporary)


def _draw_raster(result: SimulationResult) -> Figure:
    length = min(result.length, round(_MAX_RASTER_MS / result.dt))
    is_shown = result.steps < length
    neuron_stride = int(is_shown.sum()) // _MAX_RASTER_SPIKES + 1
    is_shown &= result.neurons % neuron_stride == 0

    figure = Figure(figsize=(9, 4.5), layout="constrained")
    ax = figure.subplots()
    shape = (length, result.starts[-1])
    plot.event_raster(result.steps[is_shown], result.neurons[is_shown], shape, dt=result.dt, ax=ax)
    shown = []
    if length < result.length:
        shown.append(f"the first {_MAX_RASTER_MS:,} ms")
    if neuron_stride > 1:
        shown.append(f"one neuron in {neuron_stride}")
    ax.set_title(", ".join(shown).capitalize())
    for layer_start in result.starts[1:-1]:
        ax.axhline(layer_start - 0.5, color="crimson", linewidth=0.6)
    return figure


def _draw_weights(network: PatchNetwork) -> Figure:
    connections = network.layer(1)
    count = min(_MAX_WEIGHT_IMAGES, len(connections.patches))
    weights = torch.stack([connections.weights_of(neuron) for neuron in range(count)])
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    ax = plot.weights(weights, ax=figure.subplots())
    ax.set_title(f"The first {count} neurons of layer 1")
    return figure


def _draw_spectrum(result: SimulationResult) -> Figure:
    frequencies, power = _rate_spectrum(result)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.axvspan(*_ALPHA_BAND_HZ, color="gold", alpha=0.3, label="alpha band")
    ax.plot(frequencies, power)
    title = f"Population rate: peak at {frequencies[power.argmax()]:.0f} Hz"
    ax.set(xlim=(0, 80), ylim=(0, None), xlabel="frequency (Hz)", ylabel="power (Hz²)", title=title)
    ax.legend()
    return figure


def _rate_spectrum(result: SimulationResult) -> tuple[Tensor, Tensor]:
    """Return the frequencies (Hz) and power (Hz²) of the population rate, by Welch's method."""
    spikes_per_step = result.steps.bincount(minlength=result.length).double()
    rate = spikes_per_step * 1000 / result.starts[-1]  # Hz, since a step of the cortex is 1 ms
    window = min(_SPECTRUM_WINDOW, result.length)
    segments = rate.unfold(0, window, max(1, window // 2))
    segments = (segments - segments.mean(1, keepdim=True)) * torch.hann_window(window)
    power = (torch.fft.rfft(segments).abs() / window).square().mean(0)
    return torch.fft.rfftfreq(window, result.dt / 1000), power
