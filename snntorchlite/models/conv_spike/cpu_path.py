"""ConvSpikeNet on the event-driven CPU kernels.

The network's own modules compute the tables that the kernels use, so no equation is repeated here.
That takes far longer than an image does, so they are kept while those modules are unchanged.
"""

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np
import torch
from torch import Tensor, nn

from ... import memory_pool
from ..._private_api import in_func_transform
from ...backends import Unfusable
from ...containers import Sequential
from ...core.migration_hints import is_built_in
from ...core.module_snapshot import Snapshot, holds_plain_values, is_pure
from ...core.neuron import Neuron
from ...core.starting_state import has_uniform_initial_state
from ...core.state import State
from ...encoding import PixelEncoder
from ...kernels.cpu.threads import map_in_order
from ...kernels.events import conv_spike_inputs, conv_spike_layer
from ...kernels.events.neuron_stepper import NeuronStepper, Workspace
from ...kernels.events.normad_layer import NO_TRAINING, TrainingTarget
from ...kernels.events.spike_events import count_events
from ...kernels.fused_autograd import why_unfusable
from ...learning.normad import NormAD
from ...synapses.filter_bank import FilterBank
from ...synapses.recurrent import LateralInhibition
from ..classifier import Response
from ..event_driven.inhibited_layer import InhibitedLayer, require_unmodified, view_weights
from .network_protocol import ConvSpikeProtocol
from .potential_bound import bound_potential_rise

_GREY_LEVELS = 256
_HIDDEN_NEURONS_PER_TASK = 1 << 18  # the events of this many stay in one core's cache


class CpuPath:
    """The network as it is now, laid out for the kernels. Only its output weights are not copied.

    Raises `Unfusable` if the network has been changed in a way that the kernels cannot follow.
    """

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def __init__(self, net: ConvSpikeProtocol) -> None:
        _require_supported_network(net)
        self.net: ConvSpikeProtocol = proxy(net)  # a kept path must not keep its network alive
        self.steps = net.steps
        self.padding = net.filters.padding
        self.weight_shape = math.prod(net.hidden_shape), net.classes
        # A pixel's input to the filters is its grey level's train times that level's amplitude.
        intensities = torch.arange(_GREY_LEVELS, dtype=torch.float32) / 255
        if net.variant == "decay":
            input_trains = torch.ones(net.steps, _GREY_LEVELS, dtype=torch.float32)
            amplitude = intensities
        else:
            # The kernel keeps a train as bits, so its spikes must be binary.
            NeuronStepper(net.input.step, _shared_initial_state(net.input)).require_binary_spikes()
            input_trains = net.input.run(net.encoder(intensities, net.steps)).spikes
            amplitude = torch.ones_like(intensities)
        # The kernel pads an image with black pixels.
        if self.padding and (input_trains[:, 0] * amplitude[0]).any():
            raise Unfusable("its black pixels produce spikes, while its padding must be silent")
        self.input_counts = input_trains.sum(0)
        self.hidden_stepper = conv_spike_layer.make_bit_packing_stepper(
            net.hidden.step, _shared_initial_state(net.hidden)
        )
        self.output_layer = InhibitedLayer(net.output_neurons, net.classes)
        rise_bounds, rise_to_fire = bound_potential_rise(net.hidden, input_trains)
        self.hidden_tables = conv_spike_inputs.build_tables(
            input_trains, amplitude, rise_bounds, rise_to_fire, net.filters.weight
        )
        self._impulse_response: np.ndarray | None = None
        self._idle_workspaces: list[tuple[Workspace, Workspace]] = []

    def simulate(self, pixels: Tensor, with_counts: bool) -> Response:
        """The output spikes for uint8 pixels [B, H, W] and, if asked for, the spike counts."""
        if not with_counts:
            return Response(self._run(pixels), {})
        hidden = memory_pool.empty((len(pixels), *self.net.hidden_shape), torch.float32).zero_()
        spikes = self._run(pixels, hidden_counts=hidden.flatten(1).numpy())
        counts = {}
        if self.net.variant != "decay":
            counts["input"] = self.input_counts[pixels.long()]
        counts["hidden"] = hidden
        counts["output"] = spikes.sum(0)
        return Response(spikes, counts)

    def learn(self, pixels: Tensor, labels: Tensor, learning_rate: float) -> Tensor:
        """Update the output weights after each image, and return the output spikes."""
        net = self.net
        target_train = net.target.numpy()
        if len(target_train) < self.steps:
            raise Unfusable(
                "it now has more steps than it was built with; build a new network with that "
                "duration"
            )
        if self._impulse_response is None:
            self._impulse_response = _compute_impulse_response(net)
        target = TrainingTarget(
            labels.contiguous().numpy(), target_train, self._impulse_response, learning_rate
        )
        torch.autograd.graph.increment_version(net.output.weight)  # the kernel writes to it
        return self._run(pixels, target=target)

    def _run(
        self,
        pixels: Tensor,
        hidden_counts: np.ndarray | None = None,
        target: TrainingTarget = NO_TRAINING,
    ) -> Tensor:
        """The output spikes. The hidden spikes are counted in `hidden_counts`, if that is given."""
        if reason := why_unfusable(pixels):
            raise Unfusable(reason)
        weights = view_weights(self.net.output)
        if weights.shape != self.weight_shape:
            raise Unfusable("its layers have changed size since it was built")
        if self.padding:
            pixels = nn.functional.pad(pixels, [self.padding] * 4)
        images = pixels.contiguous().numpy()
        spikes = self.output_layer.allocate_spikes(self.steps, len(images))
        spike_array = spikes.numpy()
        most_images = max(1, _HIDDEN_NEURONS_PER_TASK // len(weights))
        task_size = min(most_images, math.ceil(len(images) / torch.get_num_threads()))

        def run_task(first: int, wait_for_earlier_tasks: Callable[[], object]) -> None:
            hidden_neurons, output_neurons = self._take_workspaces()
            samples = slice(first, first + task_size)
            events = conv_spike_layer.find_events(
                images[samples], self.hidden_tables, hidden_neurons
            )
            if hidden_counts is not None:
                count_events(events, hidden_counts[samples])
            # Weight updates must happen in order. The hidden layer does not depend on them.
            if len(target.labels):
                wait_for_earlier_tasks()
            self.output_layer.simulate(events, weights, output_neurons, spike_array, first, target)
            self._idle_workspaces.append((hidden_neurons, output_neurons))

        map_in_order(run_task, range(0, len(images), task_size))
        return spikes

    def _take_workspaces(self) -> tuple[Workspace, Workspace]:
        """Hidden and output neurons that no other task is using."""
        try:
            return self._idle_workspaces.pop()
        except IndexError:
            hidden_neurons = self.hidden_stepper.make_workspace(conv_spike_layer.TILE_SIZE)
            return hidden_neurons, self.output_layer.make_workspace()


_kept_paths: WeakKeyDictionary[Any, tuple[CpuPath, Snapshot]] = WeakKeyDictionary()


def find_cpu_path(net: ConvSpikeProtocol) -> CpuPath:
    """The path of an earlier call if it still holds, and otherwise a new one."""
    path = kept_cpu_path(net)
    if path is not None:
        return path
    _kept_paths.pop(net, None)
    path = CpuPath(net)
    table_layers = net.encoder, net.input, net.hidden, net.output_neurons
    table_modules = [module for layer in table_layers for module in layer.modules()]
    if all(map(_is_described_by_snapshot, table_modules)):
        modules: list[Any] = [net, net.filters, *table_modules]
        _kept_paths[net] = path, Snapshot(modules, with_all_values=True)
    return path


def kept_cpu_path(net: ConvSpikeProtocol) -> CpuPath | None:
    """The path of an earlier call if it still holds. Such a path serves in either mode."""
    kept = _kept_paths.get(net)
    if kept is None:
        return None
    path, snapshot = kept
    return path if snapshot.is_current() else None


def _is_described_by_snapshot(module: nn.Module) -> bool:
    """False for a user's own neuron, which could read its mode or draw its initial state."""
    if type(module) in (PixelEncoder, Sequential, LateralInhibition):
        return holds_plain_values(module)
    return is_built_in(module) and is_pure(module) and has_uniform_initial_state(module)


@torch.autocast("cpu", enabled=False)
def _compute_impulse_response(net: ConvSpikeProtocol) -> np.ndarray:
    """NormAD's trace d [T] after one hidden spike at step 0."""
    impulse = torch.zeros(net.steps, 1, dtype=torch.float32)
    impulse[0] = 1
    synapse = net.output_neurons.get_submodule("neuron.synapse")
    assert isinstance(synapse, Neuron)
    return NormAD(net.output, dt=net.dt).filter(synapse.run(impulse).spikes)[:, 0].numpy()


def _require_supported_network(net: ConvSpikeProtocol) -> None:
    require_unmodified(net.encoder, PixelEncoder)
    require_unmodified(net.filters, FilterBank)
    tensors = [*net.parameters(), *net.buffers()]
    if any(tensor.dtype != torch.float32 for tensor in tensors):
        raise Unfusable("its event-driven kernels support only float32")
    if in_func_transform():
        raise Unfusable("a torch.func transform needs to see each operation")
    filters, rows, columns = net.filters.weight.shape
    height, width = (side + 2 * net.filters.padding for side in net.image_size)
    if net.hidden_shape != (filters, height - rows + 1, width - columns + 1):
        raise Unfusable("its layers have changed size since it was built")


def _shared_initial_state(neuron: Neuron) -> State:
    """The initial state of one neuron, which must be able to stand for any neuron of its layer."""
    if any(tensor.numel() != 1 for tensor in (*neuron.parameters(), *neuron.buffers())):
        raise Unfusable("its neurons have parameters that differ from each other")
    if not all(getattr(module, "is_elementwise", True) for module in neuron.modules()):
        raise Unfusable("its neurons are coupled to each other")
    return neuron.initial_state(torch.zeros(1, dtype=torch.float32))
