"""Runs a PatchNetwork on the event-driven CPU kernel, one window of time steps after another."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import Unfusable
from ...core.neuron import Neuron
from ...core.state import State
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import patch_layer
from ...kernels.events.aligned_arrays import CACHE_LINE_BYTES
from ...kernels.events.counter_random import key_from_seed
from ...kernels.events.neuron_stepper import make_spike_flag_stepper
from ...synapses.patch_connections import PatchConnections, Shape
from ..recording import merge_by_step

_MAX_WINDOW_ELEMENTS = 1 << 23  # steps × neurons, each of which takes about 11 bytes
_MAX_WINDOW_STEPS = 256
_MIN_WORK_PER_TASK = 1 << 25  # steps × synapses
_MAX_TASKS_PER_THREAD = 8


class PatchNetworkSpec(NamedTuple):
    """What the kernel needs from a PatchNetwork."""

    neuron: Neuron
    shapes: list[Shape]
    starts: list[int]  # each layer's first neuron, and then the total number of neurons
    layer_layout: Tensor  # [layers, 2] each layer's first neuron and width
    connections: list[PatchConnections]  # the synapses onto layers 1, 2, ...
    learning_rate: float  # 0 in `eval()` mode
    seed: int


def run_event_driven(
    net: PatchNetworkSpec,
    steps_per_frame: int,
    currents: Tensor,
    layer_states: list[State],
    ages: Tensor,
    clock: int,
) -> list[Tensor]:
    """The fast equivalent of `PatchNetwork._run_reference`, which describes the arguments.

    If it raises `Unfusable`, it does so before changing anything.
    """
    if currents.dtype != torch.float32:
        raise Unfusable("its event-driven kernel supports only float32")
    steppers = [
        make_spike_flag_stepper(net.neuron.step, state, shape)
        for state, shape in zip(layer_states, net.shapes, strict=True)
    ]
    size = len(ages)
    layer_ages = np.split(ages.numpy(), net.starts[1:-1])  # views, which the kernels update
    layers = _lay_out_layers(net, layer_ages)
    has_feedback = any(layer.patches[:, 0].max() >= number for number, layer in layers.items())
    total_steps = steps_per_frame * len(currents)
    # Only without feedback can a layer run many steps ahead of the next one.
    window_steps = 1 if has_feedback else _choose_window_steps(total_steps, size)
    window = patch_layer.SpikeWindow(
        fired=np.empty((window_steps, size), np.int32),
        positions=np.empty((window_steps, size + len(layer_states)), np.int32),
        ages=np.empty((window_steps, size), np.uint16),
    )
    if has_feedback:
        # The first step receives the spikes of the step before this run. Replay that step.
        for number, last_ages in enumerate(layer_ages):
            flags = (last_ages == 0).view(np.uint8).reshape(1, -1)
            patch_layer.record_spikes(flags, last_ages - 1, net.starts[number], number, window)

    random_key = key_from_seed(net.seed)
    populations = [stepper.make_population() for stepper in steppers]
    frame_currents = currents.flatten(1).contiguous().numpy()
    events = []
    for start in range(0, total_steps, window_steps):
        steps = min(window_steps, total_steps - start)
        window_events = []
        for number, neurons in enumerate(populations):
            first_neuron = net.starts[number]
            flags = np.empty((steps, len(layer_ages[number])), np.uint8)
            if number == 0:
                frame_of_step = np.arange(start, start + steps) // steps_per_frame
                patch_layer.simulate_input_layer(neurons, frame_currents, frame_of_step, flags)
            else:
                first_counter = (clock + start) * size + first_neuron
                learning = patch_layer.LearningParameters(
                    net.learning_rate, random_key, first_counter, size
                )
                layer = layers[number]
                run_task = partial(patch_layer.simulate, neurons, layer, window, learning, flags)
                map_in_threads(run_task, _split_into_tasks(layer, steps))
            patch_layer.record_spikes(flags, layer_ages[number], first_neuron, number, window)
            times, fired = divmod(np.flatnonzero(flags.view(bool)), flags.shape[1])
            window_events.append(np.stack([clock + start + times, first_neuron + fired]))
        events.append(merge_by_step(window_events))
    layer_states[:] = [stepper.state for stepper in steppers]
    return events


def _lay_out_layers(
    net: PatchNetworkSpec, layer_ages: list[np.ndarray]
) -> dict[int, patch_layer.Layer]:
    """The layers that have synapses, by number. Their arrays share memory with the network."""
    layers = {}
    for number, connections in enumerate(net.connections, 1):
        layers[number] = patch_layer.Layer(
            patches=connections.patches.numpy(),
            starts=connections.starts.numpy(),
            weights=connections.weight.numpy(),
            scale=connections.scale().float().numpy(),
            ages=layer_ages[number],
            layer_layout=net.layer_layout.numpy(),
        )
    return layers


def _choose_window_steps(total_steps: int, neurons: int) -> int:
    """Split the run evenly into as few windows as possible, since each reads all the weights."""
    if total_steps == 0:
        return 1
    longest = max(1, min(_MAX_WINDOW_STEPS, _MAX_WINDOW_ELEMENTS // neurons))
    windows = math.ceil(total_steps / longest)
    return math.ceil(total_steps / windows)


def _split_into_tasks(layer: patch_layer.Layer, steps: int) -> list[tuple[int, int]]:
    """Ranges of the layer's neurons. Each is a whole number of cache lines of one-byte flags."""
    neurons = len(layer.patches)
    max_tasks = _MAX_TASKS_PER_THREAD * torch.get_num_threads()
    tasks = max(1, min(max_tasks, len(layer.weights) * steps // _MIN_WORK_PER_TASK))
    task_size = math.ceil(neurons / (CACHE_LINE_BYTES * tasks)) * CACHE_LINE_BYTES
    return [(start, min(start + task_size, neurons)) for start in range(0, neurons, task_size)]
