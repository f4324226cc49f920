"""ConvSpikeNet on a GPU: it runs a group of images at a time, and each layer over all time steps.

The input and hidden layers do not depend on the learned weights. The output layer and the update
go image by image, inside one kernel. Each neuron's kernel is bound once and reused, because tracing
it and filling its state for every group would take more launches than the simulation itself.
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn

from ..._memory import available_bytes
from ..._modification_checks import is_unmodified
from ..._torch_utils import no_autocast
from ...backends import report_fallback
from ...containers import Sequential
from ...core.kernel_dispatch import bind_kernel, is_plain_elementwise
from ...core.neuron import Neuron
from ...core.state import working_dtype
from ...encoding import PixelEncoder
from ...kernels.compiler.feedback_coupling import Coupling
from ...kernels.cuda.normad import MAX_OUTPUTS, Group, GroupLearner
from ...kernels.fused_autograd import BoundKernel
from ...learning.normad import NormAD, step_sizes, weight_change
from ...synapses.double_exponential import DoubleExponential
from ...synapses.recurrent import LateralInhibition
from ..classifier import Response
from .network_protocol import ConvSpikeProtocol

# A layer maps its input [T, ...] to its output, starting from the initial state.
Layer = Callable[[Tensor], Tensor]

_MAX_GROUP_BYTES = 2 << 30
_STATE_SIZE_IN_STEPS = 10  # the initial and final states take as much memory as this many steps


def images_per_group(net: ConvSpikeProtocol) -> int:
    """How many images fit into 2 GiB, or into a quarter of the device's memory if that is less.

    A single image may take up to half of the memory. If it needs more, the result is 0.
    """
    weight = net.output.weight
    neurons = weight.shape[1] + net.image_size[0] * net.image_size[1]
    # Two sequences of the hidden layer and two of the input layer are in memory at a time.
    values_per_neuron = 2 * net.steps + _STATE_SIZE_IN_STEPS
    image_bytes = values_per_neuron * neurons * working_dtype(weight).itemsize
    memory = _device_memory(weight.device)
    if image_bytes > memory // 2:
        return 0
    return max(1, min(_MAX_GROUP_BYTES, memory // 4) // image_bytes)


def _device_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return available_bytes()


class GpuPath:
    """Runs one call of the network. It uses the network's own modules, even modified ones."""

    def __init__(self, net: ConvSpikeProtocol) -> None:
        self.net = net
        self.group_size = images_per_group(net)
        self.input_layer = _bind_once(net.input, lambda x: net.input.run(x).spikes)
        self.hidden_layer = _bind_once(net.hidden, lambda x: Neuron.run(net.hidden, x).spikes)

    def simulate(self, pixels: Tensor, with_counts: bool) -> Response:
        """The output spikes for uint8 pixels [B, H, W] and, if asked for, the spike counts."""
        with no_autocast(pixels):
            return self._simulate(pixels, with_counts)

    def learn(self, pixels: Tensor, labels: Tensor, learning_rate: float) -> Tensor:
        """Update the output weights after each image, and return the output spikes."""
        with no_autocast(pixels):
            return self._learn(
                pixels, labels, NormAD(self.net.output, learning_rate, dt=self.net.dt)
            )

    def _simulate(self, pixels: Tensor, with_counts: bool) -> Response:
        output_currents = []
        group_counts: dict[str, list[Tensor]] = {}
        for inputs, hidden in self._run_to_hidden_layer(pixels):
            output_currents.append(self.net.output(hidden.flatten(2)))
            if with_counts:
                if inputs is not None:
                    group_counts.setdefault("input", []).append(_count_spikes(inputs))
                group_counts.setdefault("hidden", []).append(_count_spikes(hidden))
            del inputs, hidden  # free this group's spikes before the next group's are allocated
        output = self.net.output_neurons.run(torch.cat(output_currents, dim=1)).spikes
        counts = {name: torch.cat(groups) for name, groups in group_counts.items()}
        if with_counts:
            counts["output"] = _count_spikes(output)
        return Response(output, counts)

    def _learn(self, pixels: Tensor, labels: Tensor, rule: NormAD) -> Tensor:
        net = self.net
        weight = net.output.weight
        # NormAD's trace d is the hidden spikes, filtered by the synapse and then by the rule.
        filters = Sequential(net.output_neurons.get_submodule("neuron.synapse"), rule.filter)
        compute_trace = _bind_once(filters, fallback=filters)
        learn_group = self._choose_group_learner()
        target = net.target[: net.steps].to(working_dtype(weight))
        outputs = []
        remaining_labels = iter(labels.split(self.group_size))
        for inputs, hidden in self._run_to_hidden_layer(pixels):
            hidden = hidden.flatten(2)
            traces = compute_trace(hidden.to(target.dtype))
            sizes = step_sizes(traces, rule.learning_rate)
            group = Group(hidden, traces, sizes, next(remaining_labels), target)
            outputs.append(learn_group(group, weight))
            del inputs, hidden, traces, group  # free these before the next group's are allocated
        return torch.cat(outputs, dim=1)

    def _choose_group_learner(self) -> Callable[[Group, Tensor], Tensor]:
        """The NormAD kernel if it can serve the output layer, or else a loop over the images."""
        net = self.net
        layer = net.output_neurons
        current = net.output.weight.new_empty(net.steps, 1, net.classes)
        neurons = _bind_inhibited_neurons(layer, current)
        if neurons is None:
            return partial(_learn_each_image, lambda x: layer.run(x).spikes, net.output)
        zeros = torch.zeros_like(current[0])
        coupling = Coupling("others", layer.weight + zeros, zeros[0], zeros)
        output_layer = partial(neurons, coupling=coupling)
        if _has_plain_output_synapses(net):
            reference = partial(_learn_each_image, output_layer, None)
            learner = GroupLearner(
                neurons.passes.forward_scan,
                neurons.inputs_by_name(),
                coupling.weight.to(zeros),
                reference,
            )
            fault = learner.find_fault()
            if fault is None:
                return learner.launch
            report_fallback(net, fault)
        return partial(_learn_each_image, output_layer, net.output)

    def _run_to_hidden_layer(self, pixels: Tensor) -> Iterator[tuple[Tensor | None, Tensor]]:
        """Yield each group's input spikes, which the "decay" variant lacks, and hidden spikes."""
        net = self.net
        dtype = net.output.weight.dtype
        images = pixels.to(working_dtype(net.output.weight)) / 255
        if net.variant == "decay":
            for group in images.to(dtype).split(self.group_size):
                yield None, self.hidden_layer(net.filters(group).expand(net.steps, -1, -1, -1, -1))
            return
        if is_unmodified(net.encoder, [PixelEncoder]):
            # Its output is one step, expanded over time, so all images can be encoded at once.
            currents = iter(net.encoder(images, net.steps).split(self.group_size, dim=1))
        else:
            currents = (net.encoder(group, net.steps) for group in images.split(self.group_size))
        # Currents get no name here, so that each is freed as soon as its layer has run.
        for inputs in map(self.input_layer, currents):
            yield inputs, self.hidden_layer(net.filters(inputs.to(dtype)))


def _count_spikes(spikes: Tensor) -> Tensor:
    return spikes.sum(0, dtype=working_dtype(spikes))


def _bind_inhibited_neurons(layer: LateralInhibition, x: Tensor) -> BoundKernel | None:
    """A kernel that takes the lateral inhibition as its coupling, or None if there is none."""
    if not is_unmodified(layer, [LateralInhibition]) or not is_plain_elementwise(layer.neuron):
        return None
    return bind_kernel(layer.neuron, x, "others")


def _has_plain_output_synapses(net: ConvSpikeProtocol) -> bool:
    """The NormAD kernel multiplies by the weights itself, and leaves out the silent inputs."""
    weight = net.output.weight
    return (
        is_unmodified(net.output, [nn.Linear])
        and net.output.bias is None
        and weight.dtype == torch.float32
        and weight.is_contiguous()
        and net.classes <= MAX_OUTPUTS
        and is_unmodified(net.output_neurons.get_submodule("neuron.synapse"), [DoubleExponential])
    )


def _learn_each_image(
    output_layer: Layer, synapses: Layer | None, group: Group, weight: Tensor
) -> Tensor:
    """Update `weight` after each image. `synapses` defaults to the product with that weight."""
    one_hot_labels = group.labels[:, None] == torch.arange(len(weight), device=weight.device)
    outputs = []
    for i, one_hot_label in enumerate(one_hot_labels):
        spikes = group.x[:, i]
        current = spikes @ weight.T if synapses is None else synapses(spikes)
        output = output_layer(current[:, None])
        error = group.target[:, None] * one_hot_label - output[:, 0]
        weight += weight_change(group.traces[:, i], error, group.step_sizes[:, i])
        outputs.append(output)
    return torch.cat(outputs, dim=1)


def _bind_once(neuron: Neuron, fallback: Layer) -> Layer:
    """A layer that binds the neurons' kernel for the first group, which is the largest.

    It runs `fallback` if there is no kernel.
    """
    kernels: list[BoundKernel | None] = []  # empty until the first group

    def layer(x: Tensor) -> Tensor:
        if not kernels:
            kernels.append(bind_kernel(neuron, x, None) if is_plain_elementwise(neuron) else None)
        [kernel] = kernels
        return fallback(x) if kernel is None else kernel.for_first_samples(x.shape[1])(x)

    return layer
