"""PatchNetwork on the event-driven CPU kernel."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ...core.neuron import Neuron
from ...core.state import State
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import patch_layer as kernel
from ...kernels.events.counter_random import key_of
from ...kernels.events.neuron_stepper import spiking_stepper
from ...synapses.patch_connections import PatchConnections, Shape

_WINDOW_NEURON_STEPS = 1 << 23  # about 11 bytes each
_LONGEST_WINDOW = 256
_WORK_PER_TASK = 1 << 25  # synapses × steps


class Parts(NamedTuple):
    neuron: Neuron
    shapes: list[Shape]
    starts: list[int]  # each layer's first neuron, then the number of all
    sheets: Tensor  # each layer's first neuron and width
    connections: list[PatchConnections]  # onto layers 1, 2, ...
    learning_rate: float  # 0 in `eval()` mode
    seed: int


def run_events(
    net: Parts, steps: int, currents: Tensor, layers: list[State], ages: Tensor, clock: int
) -> list[Tensor]:
    """As the plain path, whose arguments these are. Raises `Unfusable` before any work is done."""
    if currents.dtype != torch.float32:
        raise Unfusable("its event-driven kernel is for float32")
    steppers = [
        spiking_stepper(net.neuron.step, *pair) for pair in zip(layers, net.shapes, strict=True)
    ]
    size, sheets = len(ages), net.sheets.numpy()
    own_ages = np.split(ages.numpy(), net.starts[1:-1])
    plans = {}
    for number, links in enumerate(net.connections, 1):
        arrays = links.patches, links.starts, links.weight, links.scale().float()
        plans[number] = kernel.Layer._make([*(t.numpy() for t in arrays), own_ages[number], sheets])
    # Without feedback, a layer can run many steps ahead of the next.
    feedback = any(plan.patches[:, 0].max() >= number for number, plan in plans.items())
    total = steps * len(currents)
    window = 1 if feedback else max(1, min(_LONGEST_WINDOW, total, _WINDOW_NEURON_STEPS // size))
    window = (
        -(-total // -(-total // window)) if total else 1
    )  # equal windows; each reads all weights
    spikes = kernel.Spikes(
        np.empty((window, size), np.int32),
        np.empty((window, size + len(layers)), np.int32),
        np.empty((window, size), np.uint16),
    )
    for number, own in enumerate(own_ages if feedback else ()):  # the step before this run
        flags = (own == 0).view(np.uint8).reshape(1, -1)
        kernel.list_spikes(flags, own - 1, net.starts[number], number, spikes)
    rate, key = net.learning_rate, key_of(net.seed)
    populations, images, events = (
        [s.population() for s in steppers],
        currents.flatten(1).contiguous().numpy(),
        [],
    )
    for done in range(0, total, window):
        length, found = min(window, total - done), []
        for number, (first, neurons) in enumerate(zip(net.starts, populations, strict=False)):
            flags = np.empty((length, len(own_ages[number])), np.uint8)
            if number:
                lesson = kernel.Lesson(rate, key, (clock + done) * size + first, size)
                work = partial(kernel.simulate, neurons, plans[number], spikes, lesson, flags)
                map_in_threads(work, _parts(plans[number], length))
            else:
                kernel.show(neurons, images, np.arange(done, done + length) // steps, flags)
            kernel.list_spikes(flags, own_ages[number], first, number, spikes)
            times, fired = divmod(np.flatnonzero(flags.view(bool)), flags.shape[1])
            found.append(np.stack([clock + done + times, first + fired]))
        merged = np.concatenate(found, axis=1)
        events.append(torch.from_numpy(merged[:, merged[0].argsort(kind="stable")]))
    layers[:] = [stepper.state for stepper in steppers]
    return events


def _parts(layer: kernel.Layer, steps: int) -> list[tuple[int, int]]:
    neurons = len(layer.patches)
    tasks = max(1, min(8 * torch.get_num_threads(), len(layer.weights) * steps // _WORK_PER_TASK))
    width = -(-neurons // (64 * tasks)) * 64
    return [(start, min(start + width, neurons)) for start in range(0, neurons, width)]
