"""The files in a simulation's folder."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from .. import plot
from .._files import discard, replacing, spare_for, write_atomically
from ..runs.figures import png
from .networks import Result

_DRAWN_MS = 1000  # of a longer run, the raster shows the start
_DRAWN_SPIKES = 300_000
_FILES = ("spikes.npz", "raster.png", "spectrum.png", "weights.png", "network.safetensors")


def write_results(out: Path, result: Result) -> None:
    for name in _FILES:  # of a run that is being overwritten
        discard(out / name)
    spikes = out / "spikes.npz"
    with replacing(spikes, spare_for(spikes)) as partial, partial.open("wb") as file:
        times, neurons = result.steps.numpy() * result.dt, result.neurons.int().numpy()
        np.savez(file, time_ms=times, neuron=neurons, layer_starts=result.starts)
    write_atomically(out / "raster.png", _raster(result))
    if result.network is None:
        write_atomically(out / "spectrum.png", _spectrum(result))
        return
    with replacing(network := out / "network.safetensors", spare_for(network)) as partial:
        result.network.save(partial)
    links = result.network.layer(1)
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    shown = torch.stack([links.weights_of(i) for i in range(min(64, len(links.patches)))])
    plot.weights(shown, ax=figure.subplots()).set_title(
        f"The first {len(shown)} neurons of layer 1"
    )
    write_atomically(out / "weights.png", png(figure))


def _raster(result: Result) -> bytes:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    length = min(result.length, round(_DRAWN_MS / result.dt))
    shown = result.steps < length
    every = int(shown.sum()) // _DRAWN_SPIKES + 1
    shown &= result.neurons % every == 0
    shape = length, result.starts[-1]
    ax = plot.event_raster(
        result.steps[shown], result.neurons[shown], shape, dt=result.dt, ax=figure.subplots()
    )
    ax.set_title(f"One neuron in {every}" if every > 1 else "")
    for first in result.starts[1:-1]:
        ax.axhline(first - 0.5, color="crimson", linewidth=0.6)
    return png(figure)


def _spectrum(result: Result) -> bytes:
    """The power of the population's rate, averaged over stretches of a second."""
    rate = result.steps.bincount(minlength=result.length).double() * 1000 / result.starts[-1]
    length = min(1000, result.length)
    stretches = rate.unfold(0, length, max(1, length // 2))
    centred = (stretches - stretches.mean(1, keepdim=True)) * torch.hann_window(length)
    power = (torch.fft.rfft(centred).abs() / length).square().mean(0)
    frequencies = torch.fft.rfftfreq(length, result.dt / 1000)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.axvspan(8, 12, color="gold", alpha=0.3, label="alpha band")
    ax.plot(frequencies, power)
    title = f"Population rate: peak at {frequencies[power.argmax()]:.0f} Hz"
    ax.set(xlim=(0, 80), ylim=(0, None), xlabel="frequency (Hz)", ylabel="power (Hz²)", title=title)
    ax.legend()
    return png(figure)
