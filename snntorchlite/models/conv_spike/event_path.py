"""ConvSpikeNet on the event-driven CPU kernels. The net's own modules compute every table."""

import math
import threading

import numpy as np
import torch
from torch import Tensor, nn

from ..._private_api import in_func_transform
from ...backends import Unfusable
from ...containers import Sequential
from ...core.neuron import Neuron
from ...core.state import State
from ...encoding import PixelEncoder
from ...kernels.cpu import memory_pool
from ...kernels.cpu.threads import map_in_threads
from ...kernels.events import conv_spike_layer, normad_layer
from ...kernels.events.conv_spike_layer import Events
from ...kernels.events.neuron_stepper import Stepper
from ...learning.normad import NormAD
from ...neurons.lif import LIF
from ...synapses.decay_current import DecayCurrent
from ...synapses.double_exponential import DoubleExponential
from ...synapses.filter_bank import FilterBank
from ..classifier import Response
from ..event_driven.inhibited_layer import DenseLayer, check_stock
from .parts import Parts

_GROUP = 24  # images in one thread's task: their events stay in its cache
_ROUNDING = 1e-2  # of the distance to the threshold: far more than float32 can add to the bound


class EventPath:
    """The net as it is now, laid out for the kernels. Raises `Unfusable` if it is too altered."""

    @torch.no_grad()
    def __init__(self, net: Parts) -> None:
        _check_layout(net)
        self.net = net
        level = torch.arange(256, dtype=torch.float32) / 255
        if net.variant == "decay":
            self.trains, amplitude = torch.ones(net.steps, 256, dtype=torch.float32), level
        else:
            Stepper(net.input.step, _rest(net.input)).check_spikes()  # or no table can stand for it
            self.trains, amplitude = (
                net.input.run(net.encoder(level, net.steps)).spikes,
                torch.ones_like(level),
            )
        if net.filters.padding and (self.trains[:, 0] * amplitude[0]).any():
            raise Unfusable("its black pixels fire, unlike its padding")
        self.hidden = conv_spike_layer.packing_stepper(net.hidden.step, _rest(net.hidden))
        self.outputs = DenseLayer(net.output, net.output_neurons)
        reach, needed = _reach(net.hidden, self.trains)
        self.layer = conv_spike_layer.convolution(
            self.trains, amplitude, reach, needed, net.filters.weight
        )

    def simulate(self, pixels: Tensor, count: bool = True) -> Response:
        if not count:
            return Response(self._run(pixels), {})
        hidden = memory_pool.empty((len(pixels), *self.net.hidden_shape), torch.float32).zero_()
        spikes = self._run(pixels, counts=hidden.flatten(1).numpy())
        counts = {"hidden": hidden, "output": spikes.sum(0)}
        if self.net.variant != "decay":
            counts = {"input": self.trains.sum(0)[pixels.long()], **counts}
        return Response(spikes, counts)

    def learn(self, pixels: Tensor, labels: Tensor, rule: NormAD) -> Tensor:
        impulse = torch.zeros(self.net.steps, 1, dtype=torch.float32)
        impulse[0] = 1
        response = rule.filter(self.net.output_neurons.get_submodule("neuron.synapse")(impulse))
        lesson = normad_layer.Lesson(
            labels.contiguous().numpy(),
            self.net.target.numpy(),
            response[:, 0].numpy(),
            rule.learning_rate,
        )
        spikes = self._run(pixels, lesson=lesson)
        self.net.output.weight.copy_(
            torch.from_numpy(self.outputs.weights[:, : self.net.classes].T)
        )
        return spikes

    def _run(
        self,
        pixels: Tensor,
        counts: np.ndarray | None = None,
        lesson: normad_layer.Lesson = normad_layer.NO_LESSON,
    ) -> Tensor:
        images = nn.functional.pad(pixels, [self.net.filters.padding] * 4).contiguous().numpy()
        spikes = self.outputs.no_spikes(self.net.steps, len(images))
        spike_array = spikes.numpy()
        group = min(_GROUP, math.ceil(len(images) / torch.get_num_threads()))
        done = {first: threading.Event() for first in range(0, len(images), group)}
        local = threading.local()

        def work(first: int) -> None:
            try:
                if not hasattr(local, "buffer"):
                    local.hidden = self.hidden.workspace(conv_spike_layer.TILE)
                    local.outputs = self.outputs.workspace()
                    local.buffer = np.empty((2, 0), np.int32)
                starts, local.buffer = conv_spike_layer.find_events(
                    images[first : first + group], self.layer, local.hidden, local.buffer
                )
                events = Events(starts, *local.buffer)
                if counts is not None:
                    conv_spike_layer.count_events(events, counts[first : first + group])
                if len(lesson.labels) and first:  # updates go in order; the hidden layer need not
                    done[first - group].wait()
                self.outputs.respond(events, local.outputs, spike_array, first, lesson)
            finally:
                done[first].set()

        map_in_threads(work, done)
        return spikes


def _check_layout(net: Parts) -> None:
    check_stock(net.encoder, PixelEncoder)
    check_stock(net.filters, FilterBank)
    tensors = [*net.parameters(), *net.buffers()]
    if any(tensor.dtype != torch.float32 for tensor in tensors):
        raise Unfusable("its event-driven kernels are for float32")
    if in_func_transform():
        raise Unfusable("torch.func needs to see each operation")
    _, rows, columns = net.filters.weight.shape
    height, width = (side + 2 * net.filters.padding for side in net.image_size)
    sizes = len(net.filters.weight), height - rows + 1, width - columns + 1
    if sizes != net.hidden_shape or net.output.weight.shape != (net.classes, math.prod(sizes)):
        raise Unfusable("its layers have changed size")
    if len(net.target) < net.steps:
        raise Unfusable("its duration has grown; build a new network with that duration")


def _rest(neuron: Neuron) -> State:
    if any(tensor.numel() != 1 for tensor in (*neuron.parameters(), *neuron.buffers())):
        raise Unfusable("its neurons differ from each other")
    if not all(getattr(module, "is_elementwise", True) for module in neuron.modules()):
        raise Unfusable("its neurons are coupled to each other")
    return neuron.initial_state(torch.zeros(1, dtype=torch.float32))


def _reach(hidden: Neuron, trains: Tensor) -> tuple[Tensor, float]:
    """Bounds on how far weights on each train lift the potential, and the rise that a spike needs.

    Until a LIF first fires, its response to a sum of currents is at most the sum of its responses
    to each, given a floor at rest. Each train's current is split into a multiple of the mean one,
    where weights cancel, and a small remainder. Nothing is assumed of other neurons.
    """
    unknown = torch.zeros(256, 3, dtype=torch.float32), -math.inf
    if type(hidden) is not Sequential or len(hidden) not in (1, 2):
        return unknown
    *synapses, lif = hidden.children()
    if type(lif) is not LIF or lif.decay is not None or lif.dt > lif.tau_mem:
        return unknown
    if any(type(synapse) not in (DoubleExponential, DecayCurrent) for synapse in synapses):
        return unknown
    if lif.v_floor is not None and lif.v_floor > lif.v_rest:
        return unknown
    current = synapses[0](trains) if synapses else trains
    mean = current.mean(1, keepdim=True)
    share = ((current * mean).sum(0) / mean.square().sum()).nan_to_num(0)
    remainder = current - share * mean
    options = {"v_threshold": math.inf, "v_floor": 0.0, "method": lif.method, "dt": lif.dt}
    membrane = LIF(lif.tau_mem.item(), lif.resistance.item(), **options).float()  # type: ignore[arg-type]
    parts = torch.cat([mean, -mean, remainder, -remainder], dim=1)
    peaks = membrane.run(parts, record=["v"]).traces["v"].amax(0)
    if peaks[1] > 0:  # the mean current is negative somewhere
        return unknown
    reach = torch.stack([share * peaks[0], *peaks[2:].split(256)], dim=1)
    return reach, (lif.v_threshold - lif.v_rest).item() * (1 - _ROUNDING)
