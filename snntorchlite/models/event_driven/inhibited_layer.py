"""Runs a Linear layer and neurons with lateral inhibition on the event-driven CPU kernel.

This is the output layer of ConvSpikeNet, and the only layer of STDPNet.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import memory_pool
from ..._modification_checks import is_unmodified
from ...backends import Unfusable
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import normad_layer
from ...kernels.events.aligned_arrays import round_up_to_vectors
from ...kernels.events.neuron_stepper import NeuronStepper, Workspace
from ...kernels.events.normad_layer import NO_TRAINING, TrainingTarget
from ...kernels.events.spike_events import SpikeEvents, list_events
from ...synapses.recurrent import LateralInhibition


class InhibitedLayer:
    """The neurons and their inhibition, as they are now, laid out for the kernel.

    Raises `Unfusable` if they have been changed in a way that the kernel cannot follow.
    """

    def __init__(self, layer: LateralInhibition, outputs: int) -> None:
        require_unmodified(layer, LateralInhibition)
        if layer.weight.numel() != 1:
            raise Unfusable("its inhibition is not a single number")
        example_input = torch.zeros(outputs, dtype=torch.float32)
        neuron: Any = layer.neuron
        self.stepper = NeuronStepper(
            neuron.step, neuron.initial_state(example_input), example_input.shape
        )
        self.stepper.require_binary_spikes()
        self.outputs = outputs
        self.inhibition = layer.weight.item()

    def make_workspace(self) -> Workspace:
        """A private copy of the neurons for one thread."""
        return self.stepper.make_workspace(round_up_to_vectors(self.outputs))

    def allocate_spikes(self, steps: int, batch: int) -> Tensor:
        """The zeros [T, batch, outputs] that `simulate` writes into."""
        return memory_pool.empty((steps, batch, self.outputs), torch.float32).zero_()

    def simulate(
        self,
        events: SpikeEvents,
        weights: np.ndarray,
        workspace: Workspace,
        spikes: np.ndarray,
        first_sample: int,
        target: TrainingTarget = NO_TRAINING,
    ) -> None:
        """Write the output for `events` into `spikes`. A `target` trains the `weights`."""
        normad_layer.simulate(
            events, weights, self.inhibition, workspace, spikes, first_sample, target
        )


def view_weights(linear: nn.Linear) -> np.ndarray:
    """The layer's own weights, not a copy, as [inputs, outputs]. Raises `Unfusable`."""
    require_unmodified(linear, nn.Linear)
    weight = linear.weight
    if linear.bias is not None:
        raise Unfusable("its Linear layer has a bias")
    if weight.dtype != torch.float32:
        raise Unfusable("its event-driven kernels support only float32")
    return weight.detach().numpy().T


def require_unmodified(module: nn.Module, expected_class: type) -> None:
    """Raise `Unfusable` unless a kernel may replace the module."""
    if not is_unmodified(module, [expected_class]):
        raise Unfusable(f"its {expected_class.__name__} has been replaced or has a hook")


def run_event_driven(inputs: Tensor, linear: nn.Linear, layer: LateralInhibition) -> Tensor:
    """Compute `layer(linear(inputs))` for input spikes [T, batch, inputs]."""
    # The layer is wide, so it pays to put each input's weights side by side.
    weights = torch.from_numpy(view_weights(linear)).contiguous().numpy()
    kernel_layer = InhibitedLayer(layer, weights.shape[1])
    steps, batch, features = inputs.shape
    if features != len(weights):
        raise Unfusable("its layers have changed size since it was built")
    input_array = inputs.contiguous().numpy()
    spikes = kernel_layer.allocate_spikes(steps, batch)
    task_size = math.ceil(batch / torch.get_num_threads())

    def run_task(first: int) -> None:
        events = list_events(input_array, first, min(first + task_size, batch))
        kernel_layer.simulate(events, weights, kernel_layer.make_workspace(), spikes.numpy(), first)

    map_in_threads(run_task, range(0, batch, task_size))
    return spikes
