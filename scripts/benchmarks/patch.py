"""Long's network: three all-to-all layers, 250 steps, up to a billion synapses, on the CPU"""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from snntorchlite.models import PatchNetwork
from snntorchlite.simulation.recipe import PatchRecipe, read_simulation
from snntorchlite.simulation.run import build_patch_network

from .measuring import Figure, check_same, in_ms, race, seconds

STEPS = 250


def network(side: int) -> tuple[PatchNetwork, Tensor]:
    values = read_simulation("patch_large", []).model_dump()
    values["input_shape"] = [side, side]
    for layer in values["layers"]:
        layer["shape"] = [side, side]
    image = (
        (255 * torch.rand(side, side, generator=torch.Generator().manual_seed(0))).round().byte()
    )
    return build_patch_network(PatchRecipe(**values)), image


def one_size(side: int) -> tuple[dict[str, float], list[float], int]:
    """In a process of its own: seconds without and with learning, all rates in Hz, peak bytes."""
    net, image = network(side)
    times: dict[str, list[float]] = {"fixed": [], "learning": []}
    rates = []
    for _ in range(6):
        for name, values in times.items():
            net.train(name == "learning")
            runs: list[tuple[Tensor, Tensor]] = []
            values.append(seconds(lambda: runs.append(net(STEPS, image))))  # noqa: B023
            counts = runs[0][1].bincount(minlength=net.starts[-1]).float()
            rates += [counts[a:b].mean().item() * 1e4 / STEPS for a, b in pairwise(net.starts)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return {name: sorted(values[1:])[2] for name, values in times.items()}, rates, peak


@torch.no_grad()
def dense_loop(net: PatchNetwork, matrices: list[tuple[Tensor, Tensor]], image: Tensor) -> Tensor:
    drive = net.encoder(image.flatten(), 1)[0]
    states = [net.neuron.initial_state(drive) for _ in net.shapes]
    counts = torch.zeros(len(states), len(drive))
    for _ in range(STEPS):
        spikes, states[0] = net.neuron.step(drive, states[0])
        counts[0] += spikes
        for number, (matrix, scale) in enumerate(matrices, 1):
            spikes, states[number] = net.neuron.step(matrix @ spikes * scale, states[number])
            counts[number] += spikes
    return counts.flatten()


def measure(device: torch.device) -> Iterator[Figure]:
    for side in (47, 84, 150):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            times, rates, peak = pool.submit(one_size, side).result()
        label, synapses = f"{2 * side**4:.1e} synapses", 2 * side**4
        detail = f"{in_ms(times)}; layers fire at {min(rates):.0f} to {max(rates):.0f} Hz"
        yield Figure(f"{label}: time per synapse", times["fixed"] / synapses * 1e9, "ns", detail)
        yield Figure(f"{label}: time with learning", times["learning"] / times["fixed"])
        yield Figure(f"{label}: peak of the whole process", peak / 1e9, "GB")

    net, image = network(84)
    layers = [net.eval().layer(number) for number in (1, 2)]
    matrices = [(links.weight.view(84**2, -1).float(), links.scale()) for links in layers]
    dense = partial(dense_loop, net, matrices, image)
    check_same(
        "the dense loop", net(STEPS, image)[1].bincount(minlength=3 * 84**2).float(), dense()
    )
    times = race({"snntorchlite": partial(net, STEPS, image), "dense": dense}, rounds=3)
    yield Figure(
        "1e8 synapses against a dense float32 loop",
        times["dense"] / times["snntorchlite"],
        detail=in_ms(times),
    )
