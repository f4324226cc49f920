"""Building the network that a simulation's recipe describes, and running it."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import require_memory
from ..data.photos.decoding import read_frames
from ..errors import InputError
from ..models import Cortex, PatchNetwork, Sheet
from ..neurons.lif import LIF
from ..runs.progress_observer import Observer
from .oriented_bars import orientation_selectivity, random_bars
from .recipe import CortexRecipe, PatchRecipe, SheetTable

_STEPS_PER_CHUNK = 500  # progress is reported, and spikes are moved to the CPU, after each chunk


class SimulationResult(NamedTuple):
    steps: Tensor  # [spikes]: the step of each spike
    neurons: Tensor  # [spikes]: the neuron that fired it
    length: int  # the number of steps that were simulated
    dt: float  # ms
    starts: list[int]  # each layer's first neuron, followed by the total number of neurons
    synapses: int
    remarks: list[str]  # lines to print for the user
    network: PatchNetwork | None = None  # a patch network, with the weights that it has learned


def run_cortex(recipe: CortexRecipe, device: torch.device, observer: Observer) -> SimulationResult:
    net = Cortex(recipe.neurons, recipe.fan_out, recipe.weight_scale, recipe.seed).to(device)
    state = None
    chunks = []
    with observer.progress("Simulating", recipe.duration) as advance:
        for length in _chunk_lengths(recipe.duration):
            steps, neurons, state, _ = net.run(length, state=state)
            chunks.append(torch.stack([steps, neurons]).cpu())
            advance(length)
    steps, neurons = torch.cat(chunks, dim=1)
    return SimulationResult(
        steps,
        neurons,
        length=recipe.duration,
        dt=1.0,
        starts=[0, recipe.neurons],
        synapses=len(net.connections.weight),
        remarks=[],
    )


def build_patch_network(recipe: PatchRecipe) -> PatchNetwork:
    rows, columns = recipe.input_shape
    return PatchNetwork(
        (rows, columns),
        [_build_sheet(layer) for layer in recipe.layers],
        input_gain=recipe.input_gain,
        learning_rate=recipe.learning_rate,
        seed=recipe.seed,
    )


def run_patch(recipe: PatchRecipe, device: torch.device, observer: Observer) -> SimulationResult:
    net = build_patch_network(recipe).to(device)
    shows_bars = recipe.input == "bars"
    if shows_bars:
        selectivity_before = orientation_selectivity(net, recipe.steps).mean()
    frames = _input_frames(recipe, net.shapes[0])
    steps, neurons = _show_frames(net, frames, recipe, observer)

    remarks = []
    if shows_bars:
        selectivity_after = orientation_selectivity(net, recipe.steps).mean()
        remarks.append(
            f"Orientation selectivity of layer 1, from 0 to 1: {selectivity_before:.2f} before, "
            f"{selectivity_after:.2f} after"
        )
    assert isinstance(net.neuron, LIF)
    return SimulationResult(
        steps,
        neurons,
        length=len(frames) * recipe.steps,
        dt=net.neuron.dt,
        starts=net.starts,
        synapses=sum(len(net.layer(number).weight) for number in range(1, len(net.shapes))),
        remarks=remarks,
        network=net,
    )


def _build_sheet(layer: SheetTable) -> Sheet:
    """TOML has only lists, where `Sheet` takes tuples."""
    rows, columns = layer.shape
    low, high = layer.weights
    patch = None if layer.patch is None else (layer.patch[0], layer.patch[1])
    return Sheet(
        shape=(rows, columns),
        alpha=layer.alpha,
        source=layer.source,
        patch=patch,
        weights=(low, high),
    )


def _input_frames(recipe: PatchRecipe, shape: tuple[int, int]) -> list[Tensor]:
    count = recipe.frames or 1
    require_memory(count * shape[0] * shape[1], "the frames", "use fewer")
    generator = torch.Generator().manual_seed(recipe.seed)
    if recipe.input == "noise":
        return list(torch.randint(256, (count, *shape), generator=generator, dtype=torch.uint8))
    if recipe.input == "bars":
        return list(random_bars(count, shape, generator))
    path = Path(recipe.input)
    if not path.exists():
        raise InputError(
            f'there is no {recipe.input}; set input to "noise", "bars", or a picture\'s path'
        )
    return list(islice(read_frames(path, shape), recipe.frames))


def _show_frames(
    net: PatchNetwork, frames: list[Tensor], recipe: PatchRecipe, observer: Observer
) -> Tensor:
    """Run the network on each frame in turn, and return the spikes' steps and neurons [2, N]."""
    state = None
    chunks = []
    with observer.progress("Simulating", len(frames) * recipe.steps) as advance:
        for frame in frames:
            if recipe.from_rest and state is not None:
                # A run of no steps gives the initial state. Only the clock carries on.
                initial_state = net.run(0, frame).state
                state = initial_state | {"clock": state["clock"]}
            for length in _chunk_lengths(recipe.steps):
                steps, neurons, state, _ = net.run(length, frame, state)
                chunks.append(torch.stack([steps, neurons]).cpu())
                advance(length)
    return torch.cat(chunks, dim=1)


def _chunk_lengths(steps: int) -> Iterator[int]:
    for start in range(0, steps, _STEPS_PER_CHUNK):
        yield min(_STEPS_PER_CHUNK, steps - start)
