"""Running each kind of network from its recipe."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import require_memory
from ..data.photos.decoding import frames_in
from ..errors import InputError
from ..models import Cortex, PatchNetwork, Sheet
from ..neurons.lif import LIF
from ..runs.progress import Observer
from . import bars
from .recipe import CortexRecipe, PatchRecipe

_STEPS_AT_A_TIME = 500


class Result(NamedTuple):
    steps: Tensor
    neurons: Tensor
    length: int
    dt: float
    starts: list[int]  # each layer's first neuron, then the number of all
    synapses: int
    remarks: list[str]
    network: PatchNetwork | None = None


def run_cortex(recipe: CortexRecipe, device: torch.device, observer: Observer) -> Result:
    net = Cortex(recipe.neurons, recipe.fan_out, recipe.weight_scale, recipe.seed).to(device)
    state, pieces = None, []
    with observer.progress("Simulating", recipe.duration) as advance:
        for done in range(0, recipe.duration, _STEPS_AT_A_TIME):
            length = min(_STEPS_AT_A_TIME, recipe.duration - done)
            steps, neurons, state, _ = net.run(length, state=state)
            pieces.append(torch.stack([steps, neurons]).cpu())
            advance(length)
    steps, neurons = torch.cat(pieces, dim=1)
    synapses = len(net.connections.weight)
    return Result(steps, neurons, recipe.duration, 1.0, [0, recipe.neurons], synapses, [])


def build_patch(recipe: PatchRecipe) -> PatchNetwork:
    sheets = [
        Sheet(**{key: tuple(value) if isinstance(value, list) else value for key, value in layer})  # type: ignore[arg-type]
        for layer in recipe.layers
    ]
    return PatchNetwork(
        (recipe.input_shape[0], recipe.input_shape[1]),
        sheets,
        input_gain=recipe.input_gain,
        learning_rate=recipe.learning_rate,
        seed=recipe.seed,
    )


def run_patch(recipe: PatchRecipe, device: torch.device, observer: Observer) -> Result:
    net = build_patch(recipe).to(device)
    before = bars.selectivity(net, recipe.steps).mean() if recipe.input == "bars" else None
    frames = list(_frames(recipe, net.shapes[0]))
    state, pieces = None, []
    with observer.progress("Simulating", len(frames) * recipe.steps) as advance:
        for frame in frames:
            if recipe.from_rest and state is not None:
                state = net.run(0, frame).state | {"clock": state["clock"]}
            for done in range(0, recipe.steps, _STEPS_AT_A_TIME):
                length = min(_STEPS_AT_A_TIME, recipe.steps - done)
                steps, neurons, state, _ = net.run(length, frame, state)
                pieces.append(torch.stack([steps, neurons]).cpu())
                advance(length)
    remarks = []
    if before is not None:
        after = bars.selectivity(net, recipe.steps).mean()
        remarks.append(
            f"Orientation selectivity of layer 1, from 0 to 1: {before:.2f} before, "
            f"{after:.2f} after"
        )
    steps, neurons = torch.cat(pieces, dim=1)
    synapses = sum(len(net.layer(number).weight) for number in range(1, len(net.shapes)))
    assert isinstance(net.neuron, LIF)
    length, dt = len(frames) * recipe.steps, net.neuron.dt
    return Result(steps, neurons, length, dt, net.starts, synapses, remarks, net)


def _frames(recipe: PatchRecipe, shape: tuple[int, int]) -> Iterator[Tensor]:
    generator, count = torch.Generator().manual_seed(recipe.seed), recipe.frames or 1
    require_memory(count * shape[0] * shape[1], "the frames", "use fewer")
    if recipe.input == "noise":
        return iter(torch.randint(256, (count, *shape), generator=generator, dtype=torch.uint8))
    if recipe.input == "bars":
        orientations = torch.randint(4, (count, *bars.cells(shape)), generator=generator)
        return iter(bars.bars(orientations, shape))
    if not Path(recipe.input).exists():
        raise InputError(
            f'there is no {recipe.input}; input is "noise", "bars", or a picture\'s path'
        )
    return islice(frames_in(Path(recipe.input), shape), recipe.frames)
