"""A Linear layer and neurons with lateral inhibition, on the event-driven CPU kernel."""

import numpy as np
import torch
from torch import Tensor, nn

from ..._unmodified import is_unmodified
from ...backends import Unfusable
from ...kernels.cpu import memory_pool
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import normad_layer
from ...kernels.events.conv_spike_layer import Events, padded
from ...kernels.events.neuron_stepper import Stepper, Workspace, aligned_zeros
from ...synapses.recurrent import LateralInhibition


class DenseLayer:
    """The two modules, laid out for the kernel. Raises `Unfusable` if they are too altered."""

    neurons: Stepper
    size: int
    weights: np.ndarray  # [in, out padded to whole vectors]
    inhibition: float

    def __init__(self, linear: nn.Linear, layer: LateralInhibition) -> None:
        check_stock(linear, nn.Linear)
        check_stock(layer, LateralInhibition)
        if linear.bias is not None or layer.weight.numel() != 1:
            raise Unfusable("its dense layer has a bias, or uneven inhibition")
        first = torch.zeros(len(linear.weight), dtype=torch.float32)
        self.neurons = Stepper(layer.neuron.step, layer.neuron.initial_state(first), first.shape)
        self.neurons.check_spikes()
        if linear.weight.dtype != torch.float32:
            raise Unfusable("its event-driven kernels are for float32")
        self.size, sources = linear.weight.shape
        self.weights = aligned_zeros(sources * padded(self.size), np.float32).reshape(sources, -1)
        torch.from_numpy(self.weights)[:, : self.size] = linear.weight.detach().T
        self.inhibition = layer.weight.item()

    def workspace(self) -> Workspace:
        return self.neurons.workspace(self.weights.shape[1])

    def no_spikes(self, steps: int, batch: int) -> Tensor:
        return memory_pool.empty((steps, batch, self.size), torch.float32).zero_()

    def respond(
        self,
        events: Events,
        space: Workspace,
        spikes: np.ndarray,
        first: int,
        lesson: normad_layer.Lesson = normad_layer.NO_LESSON,
    ) -> None:
        normad_layer.respond(events, self.weights, self.inhibition, space, spikes, first, lesson)


def check_stock(module: nn.Module, kind: type) -> None:
    if not is_unmodified(module, [kind]):
        raise Unfusable(f"its {kind.__name__} is replaced or hooked")


def run_events(inputs: Tensor, linear: nn.Linear, layer: LateralInhibition) -> Tensor:
    """`layer(linear(inputs))` for spikes [T, batch, in]."""
    dense = DenseLayer(linear, layer)
    if inputs.shape[2] != len(dense.weights):
        raise Unfusable("its layers have changed size")
    trains, spikes = inputs.contiguous().numpy(), dense.no_spikes(*inputs.shape[:2])
    group = -(-inputs.shape[1] // torch.get_num_threads())

    def work(first: int) -> None:
        events = Events(
            *normad_layer.list_events(trains, first, min(first + group, trains.shape[1]))
        )
        dense.respond(events, dense.workspace(), spikes.numpy(), first)

    map_in_threads(work, range(0, inputs.shape[1], group))
    return spikes
