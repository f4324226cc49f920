"""ConvSpikeNet on the event-driven CPU kernels.

The network's own modules compute the tables that the kernels use, so no equation is repeated here.
"""

import math
import threading

import numpy as np
import torch
from torch import Tensor, nn

from ..._private_api import in_func_transform
from ...backends import Unfusable
from ...core.neuron import Neuron
from ...core.state import State
from ...encoding import PixelEncoder
from ...kernels.cpu import memory_pool
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import conv_spike_layer
from ...kernels.events.neuron_stepper import NeuronStepper
from ...kernels.events.normad_layer import NO_TRAINING, TrainingTarget
from ...kernels.events.spike_events import SpikeEvents, count_events
from ...learning.normad import NormAD
from ...synapses.filter_bank import FilterBank
from ..classifier import Response
from ..event_driven.inhibited_layer import InhibitedLayer, require_unmodified
from .network_protocol import ConvSpikeProtocol
from .potential_bound import bound_potential_rise

_GREY_LEVELS = 256
_MAX_IMAGES_PER_TASK = 24  # the events of this many stay in one core's cache


class CpuPath:
    """A snapshot of the network, laid out for the kernels.

    Raises `Unfusable` if the network has been changed in a way that the kernels cannot follow.
    """

    @torch.no_grad()
    def __init__(self, net: ConvSpikeProtocol) -> None:
        _require_supported_network(net)
        self.net = net
        # A pixel's input to the filters is its grey level's train times that level's amplitude.
        intensities = torch.arange(_GREY_LEVELS, dtype=torch.float32) / 255
        if net.variant == "decay":
            self.input_trains = torch.ones(net.steps, _GREY_LEVELS, dtype=torch.float32)
            amplitude = intensities
        else:
            # The kernel keeps a train as bits, so its spikes must be binary.
            NeuronStepper(net.input.step, _shared_initial_state(net.input)).require_binary_spikes()
            self.input_trains = net.input.run(net.encoder(intensities, net.steps)).spikes
            amplitude = torch.ones_like(intensities)
        # The kernel pads an image with black pixels.
        if net.filters.padding and (self.input_trains[:, 0] * amplitude[0]).any():
            raise Unfusable("its black pixels produce spikes, while its padding must be silent")
        self.hidden_stepper = conv_spike_layer.make_bit_packing_stepper(
            net.hidden.step, _shared_initial_state(net.hidden)
        )
        self.output_layer = InhibitedLayer(net.output, net.output_neurons)
        rise_bounds, rise_to_fire = bound_potential_rise(net.hidden, self.input_trains)
        self.hidden_tables = conv_spike_layer.build_tables(
            self.input_trains, amplitude, rise_bounds, rise_to_fire, net.filters.weight
        )

    def simulate(self, pixels: Tensor, with_counts: bool) -> Response:
        """The output spikes for uint8 pixels [B, H, W] and, if asked for, the spike counts."""
        if not with_counts:
            return Response(self._run(pixels), {})
        hidden = memory_pool.empty((len(pixels), *self.net.hidden_shape), torch.float32).zero_()
        spikes = self._run(pixels, hidden_counts=hidden.flatten(1).numpy())
        counts = {}
        if self.net.variant != "decay":
            counts["input"] = self.input_trains.sum(0)[pixels.long()]
        counts["hidden"] = hidden
        counts["output"] = spikes.sum(0)
        return Response(spikes, counts)

    def learn(self, pixels: Tensor, labels: Tensor, rule: NormAD) -> Tensor:
        """Update the output weights after each image, and return the output spikes."""
        impulse = torch.zeros(self.net.steps, 1, dtype=torch.float32)
        impulse[0] = 1
        synapse = self.net.output_neurons.get_submodule("neuron.synapse")
        impulse_response = rule.filter(synapse(impulse))
        target = TrainingTarget(
            labels.contiguous().numpy(),
            self.net.target.numpy(),
            impulse_response[:, 0].numpy(),
            rule.learning_rate,
        )
        spikes = self._run(pixels, target=target)
        learned_weights = self.output_layer.weights[:, : self.net.classes].T
        self.net.output.weight.copy_(torch.from_numpy(learned_weights))
        return spikes

    def _run(
        self,
        pixels: Tensor,
        hidden_counts: np.ndarray | None = None,
        target: TrainingTarget = NO_TRAINING,
    ) -> Tensor:
        """The output spikes. The hidden spikes are added to `hidden_counts`, if that is given."""
        images = nn.functional.pad(pixels, [self.net.filters.padding] * 4).contiguous().numpy()
        spikes = self.output_layer.allocate_spikes(self.net.steps, len(images))
        spike_array = spikes.numpy()
        task_size = min(_MAX_IMAGES_PER_TASK, math.ceil(len(images) / torch.get_num_threads()))
        task_starts = range(0, len(images), task_size)
        finished = {first: threading.Event() for first in task_starts}
        scratch = threading.local()

        def run_task(first: int) -> None:
            try:
                if not hasattr(scratch, "event_buffer"):
                    scratch.hidden = self.hidden_stepper.make_workspace(conv_spike_layer.TILE_SIZE)
                    scratch.output = self.output_layer.make_workspace()
                    scratch.event_buffer = np.empty((2, 0), np.int32)
                samples = slice(first, first + task_size)
                starts, scratch.event_buffer = conv_spike_layer.find_events(
                    images[samples], self.hidden_tables, scratch.hidden, scratch.event_buffer
                )
                events = SpikeEvents(starts, *scratch.event_buffer)
                if hidden_counts is not None:
                    count_events(events, hidden_counts[samples])
                # Weight updates must happen in order. The hidden layer does not depend on them.
                if len(target.labels) and first > 0:
                    finished[first - task_size].wait()
                self.output_layer.simulate(events, scratch.output, spike_array, first, target)
            finally:
                finished[first].set()

        map_in_threads(run_task, task_starts)
        return spikes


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
    hidden_shape = filters, height - rows + 1, width - columns + 1
    weight_shape = net.classes, math.prod(hidden_shape)
    if hidden_shape != net.hidden_shape or net.output.weight.shape != weight_shape:
        raise Unfusable("its layers have changed size since it was built")
    if len(net.target) < net.steps:
        raise Unfusable(
            "it now has more steps than it was built with; build a new network with that duration"
        )


def _shared_initial_state(neuron: Neuron) -> State:
    """The initial state of one neuron, which must be able to stand for any neuron of its layer."""
    if any(tensor.numel() != 1 for tensor in (*neuron.parameters(), *neuron.buffers())):
        raise Unfusable("its neurons have parameters that differ from each other")
    if not all(getattr(module, "is_elementwise", True) for module in neuron.modules()):
        raise Unfusable("its neurons are coupled to each other")
    return neuron.initial_state(torch.zeros(1, dtype=torch.float32))
