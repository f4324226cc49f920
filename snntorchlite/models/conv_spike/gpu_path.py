"""ConvSpikeNet on a GPU: a group of images at a time, and each layer over all of time at once.

Nothing before the output weights depends on them, so only the output layer and the update go image
by image. Each neuron's kernel is bound once, since tracing it and filling its state for every image
would cost more launches than the work does.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._memory import available_bytes
from ..._unmodified import is_unmodified
from ...containers import Sequential
from ...core.neuron import Neuron, bind_kernel, is_plain_elementwise
from ...core.state import working_dtype
from ...encoding import PixelEncoder
from ...kernels.compiler.coupling import Coupling
from ...learning.normad import NormAD, step_sizes, weight_change
from ...synapses.recurrent import LateralInhibition
from ..classifier import Response
from .parts import Parts

Layer = Callable[[Tensor], Tensor]

_GROUP_BYTES = 2 << 30
_STATE_STEPS = 10  # the neurons' state, as it starts and as it ends, takes as much as these


def images_in_a_group(net: Parts) -> int:
    """As many as fit 2 GiB, or a quarter of a small device. 0 if not even one fits half of it."""
    weight = net.output.weight
    # Two sequences of the hidden layer, and two of the input layer, are alive at a time.
    neurons = weight.shape[1] + net.image_size[0] * net.image_size[1]
    each = (2 * net.steps + _STATE_STEPS) * neurons * working_dtype(weight).itemsize
    memory = _memory_of(weight.device)
    return max(min(_GROUP_BYTES, memory // 4) // each, each <= memory // 2)


def _memory_of(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return available_bytes()


class GroupPath:
    """The net as it is now. It runs the net's own modules, whatever they have become."""

    def __init__(self, net: Parts) -> None:
        self.net, self.size = net, images_in_a_group(net)
        self.input = _from_rest(net.input, lambda x: net.input.run(x).spikes)
        self.hidden = _from_rest(net.hidden, lambda x: Neuron.run(net.hidden, x).spikes)

    def simulate(self, pixels: Tensor, count: bool = True) -> Response:
        drives = []
        counts: dict[str, list[Tensor]] = {}
        for inputs, hidden in self._groups(pixels):
            drives.append(self.net.output(hidden.flatten(2)))
            for name, spikes in (("input", inputs), ("hidden", hidden)):
                if count and spikes is not None:
                    counts.setdefault(name, []).append(_total(spikes))
            del inputs, hidden, spikes  # before the next group's are made
        output = self.net.output_neurons.run(torch.cat(drives, dim=1)).spikes
        totals = {name: torch.cat(parts) for name, parts in counts.items()}
        return Response(output, totals | {"output": _total(output)} if count else {})

    def learn(self, pixels: Tensor, labels: Tensor, rule: NormAD) -> Tensor:
        net, weight = self.net, self.net.output.weight
        both = Sequential(net.output_neurons.get_submodule("neuron.synapse"), rule.filter)
        filtered, respond = _from_rest(both, both), _responder(net.output_neurons)
        trains = net.target[: net.steps, None].to(working_dtype(weight))
        wanted = iter(labels[:, None] == torch.arange(net.classes, device=labels.device))
        outputs = []
        for inputs, spikes in self._groups(pixels):
            hidden = spikes.flatten(2)
            d = filtered(hidden.to(trains.dtype))
            sizes = step_sizes(d, rule.learning_rate)
            for i in range(hidden.shape[1]):
                outputs.append(respond(net.output(hidden[:, i])[:, None]))
                error = trains * next(wanted) - outputs[-1][:, 0]
                weight += weight_change(d[:, i], error, sizes[:, i])
            del inputs, spikes, hidden, d
        return torch.cat(outputs, dim=1)

    def _groups(self, pixels: Tensor) -> Iterator[tuple[Tensor | None, Tensor]]:
        """Each one's input spikes, if it has any, and hidden spikes."""
        net, dtype = self.net, self.net.output.weight.dtype
        images = pixels.to(working_dtype(net.output.weight)) / 255
        if net.variant == "decay":
            for group in images.to(dtype).split(self.size):
                yield None, self.hidden(net.filters(group).expand(net.steps, -1, -1, -1, -1))
            return
        if type(net.encoder) is PixelEncoder:  # its output is one step in memory
            currents = iter(net.encoder(images, net.steps).split(self.size, dim=1))
        else:
            currents = (net.encoder(group, net.steps) for group in images.split(self.size))
        for inputs in map(self.input, currents):
            yield inputs, self.hidden(net.filters(inputs.to(dtype)))


def _total(spikes: Tensor) -> Tensor:
    return spikes.sum(0, dtype=working_dtype(spikes))


def _from_rest(neuron: Neuron, plain: Layer) -> Layer:
    """`plain`, as one launch for each call if the neuron allows."""
    return _bound_once(
        lambda x: bind_kernel(neuron, x, None) if is_plain_elementwise(neuron) else None, plain
    )


def _responder(layer: Any) -> Layer:
    def bind(x: Tensor) -> Layer | None:
        if not is_unmodified(layer, [LateralInhibition]):
            return None
        if not is_plain_elementwise(layer.neuron) or not (
            call := bind_kernel(layer.neuron, x, "others")
        ):
            return None
        zeros = x.new_zeros(x.shape[1:])
        return partial(call, coupling=Coupling("others", layer.weight + zeros, zeros[0], zeros))

    return _bound_once(bind, lambda x: layer.run(x).spikes)


def _bound_once(bind: Callable[[Tensor], Layer | None], plain: Layer) -> Layer:
    latest: dict[torch.Size, Layer] = {}

    def layer(x: Tensor) -> Tensor:
        if x.shape not in latest:
            latest.clear()
            latest[x.shape] = bind(x) or plain
        return latest[x.shape](x)

    return layer
