"""Runs a Linear layer and neurons with lateral inhibition on the event-driven CPU kernel.

This is the output layer of ConvSpikeNet, and the only layer of STDPNet.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from ..._modification_checks import is_unmodified
from ...backends import Unfusable
from ...kernels.cpu import memory_pool
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import normad_layer
from ...kernels.events.aligned_arrays import aligned_zeros, round_up_to_vectors
from ...kernels.events.neuron_stepper import NeuronStepper, Workspace
from ...kernels.events.normad_layer import NO_TRAINING, TrainingTarget
from ...kernels.events.spike_events import SpikeEvents, list_events
from ...synapses.recurrent import LateralInhibition


class InhibitedLayer:
    """A copy of the two modules, laid out for the kernel.

    Raises `Unfusable` if they have been changed in a way that the kernel cannot follow.
    """

    stepper: NeuronStepper
    outputs: int
    weights: np.ndarray  # [inputs, outputs padded to whole vectors]
    inhibition: float

    def __init__(self, linear: nn.Linear, layer: LateralInhibition) -> None:
        require_unmodified(linear, nn.Linear)
        require_unmodified(layer, LateralInhibition)
        if linear.bias is not None or layer.weight.numel() != 1:
            raise Unfusable("its Linear layer has a bias, or its inhibition is not a single number")
        example_input = torch.zeros(len(linear.weight), dtype=torch.float32)
        initial_state = layer.neuron.initial_state(example_input)
        self.stepper = NeuronStepper(layer.neuron.step, initial_state, example_input.shape)
        self.stepper.require_binary_spikes()
        if linear.weight.dtype != torch.float32:
            raise Unfusable("its event-driven kernels support only float32")
        self.outputs, inputs = linear.weight.shape
        width = round_up_to_vectors(self.outputs)
        self.weights = aligned_zeros(inputs * width, np.float32).reshape(inputs, -1)
        torch.from_numpy(self.weights)[:, : self.outputs] = linear.weight.detach().T
        self.inhibition = layer.weight.item()

    def make_workspace(self) -> Workspace:
        """A private copy of the neurons for one thread."""
        return self.stepper.make_workspace(self.weights.shape[1])

    def allocate_spikes(self, steps: int, batch: int) -> Tensor:
        """The zeros [T, batch, outputs] that `simulate` writes into."""
        return memory_pool.empty((steps, batch, self.outputs), torch.float32).zero_()

    def simulate(
        self,
        events: SpikeEvents,
        workspace: Workspace,
        spikes: np.ndarray,
        first_sample: int,
        target: TrainingTarget = NO_TRAINING,
    ) -> None:
        """Write the output for `events` into `spikes`. A `target` trains `self.weights`."""
        normad_layer.simulate(
            events, self.weights, self.inhibition, workspace, spikes, first_sample, target
        )


def require_unmodified(module: nn.Module, expected_class: type) -> None:
    """Raise `Unfusable` unless a kernel may replace the module."""
    if not is_unmodified(module, [expected_class]):
        raise Unfusable(f"its {expected_class.__name__} has been replaced or has a hook")


def run_event_driven(inputs: Tensor, linear: nn.Linear, layer: LateralInhibition) -> Tensor:
    """Compute `layer(linear(inputs))` for input spikes [T, batch, inputs]."""
    kernel_layer = InhibitedLayer(linear, layer)
    steps, batch, features = inputs.shape
    if features != len(kernel_layer.weights):
        raise Unfusable("its layers have changed size since it was built")
    input_array = inputs.contiguous().numpy()
    spikes = kernel_layer.allocate_spikes(steps, batch)
    task_size = math.ceil(batch / torch.get_num_threads())

    def run_task(first: int) -> None:
        events = SpikeEvents(*list_events(input_array, first, min(first + task_size, batch)))
        kernel_layer.simulate(events, kernel_layer.make_workspace(), spikes.numpy(), first)

    map_in_threads(run_task, range(0, batch, task_size))
    return spikes
