"""ConvSpikeNet run layer by layer through its own modules. The fast paths must agree with this.

It works on any device and gives gradients. To bound memory, it runs a few time steps at a time.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..._torch_utils import no_autocast, no_float16_autocast
from ...backends import on_cpu_route
from ...core.call_context import context
from ...core.neuron import Neuron
from ...core.state import working_dtype
from ...learning.normad import NormAD
from ...synapses.double_exponential import DoubleExponential
from ..classifier import Response
from .network_protocol import ConvSpikeProtocol

_CHUNK_ELEMENTS = 1 << 22  # the limit on a chunk's steps × images × hidden neurons
_MIN_CHUNK_STEPS = 16  # on the CPU, the batch is split so that a chunk can be this long


def simulate(net: ConvSpikeProtocol, pixels: Tensor, with_counts: bool) -> Response:
    """The output spikes for uint8 pixels [B, H, W] and, if asked for, each layer's spike counts."""
    max_batch = max(1, _CHUNK_ELEMENTS // (_MIN_CHUNK_STEPS * net.output.in_features))
    if not on_cpu_route(pixels) or len(pixels) <= max_batch or needs_gradients_or_state(net):
        return _simulate_batch(net, pixels, with_counts)
    responses = [_simulate_batch(net, batch, with_counts) for batch in pixels.split(max_batch)]
    counts = {}
    for name in responses[0].counts:
        counts[name] = torch.cat([response.counts[name] for response in responses])
    return Response(torch.cat([response.output for response in responses], dim=1), counts)


def learn(net: ConvSpikeProtocol, pixels: Tensor, labels: Tensor, learning_rate: float) -> Tensor:
    """Update the output weights after each image, and return the output spikes."""
    rule = NormAD(net.output, learning_rate, dt=net.dt)
    one_hot_labels = nn.functional.one_hot(labels, net.classes)
    outputs = []
    for image, one_hot in zip(pixels.split(1), one_hot_labels.split(1), strict=True):
        outputs.append(_learn_one_image(net, image, one_hot, rule))
    return torch.cat(outputs, dim=1)


def needs_gradients_or_state(net: ConvSpikeProtocol) -> bool:
    """True if gradients are needed or an `snn.run` is under way. Time is then not chunked."""
    return _needs_gradients(net) or context.router is not None


def run_in_chunks(
    net: ConvSpikeProtocol, pixels: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the input, hidden and output spikes of consecutive chunks of time."""
    weight = net.output.weight
    images = pixels.to(working_dtype(weight)) / 255
    elements_per_step = max(1, len(pixels) * weight.shape[1])
    chunk_steps = max(1, _CHUNK_ELEMENTS // elements_per_step)
    if needs_gradients_or_state(net):
        chunk_steps = net.steps
    input_state = hidden_state = output_state = None
    constant_current = None  # filtered once, so that `activity` does not count it for each chunk
    for start in range(0, net.steps, chunk_steps):
        steps = min(chunk_steps, net.steps - start)
        # Training may use bfloat16. In float16, currents in pA overflow and their gradients vanish.
        with no_float16_autocast(images) if _needs_gradients(net) else no_autocast(images):
            if net.variant == "decay":
                inputs = images.new_zeros(0, *images.shape)  # this variant has no input spikes
                if constant_current is None:
                    constant_current = net.filters(images.to(weight.dtype))
                current = constant_current.expand(steps, -1, -1, -1, -1)
            else:
                inputs, input_state, _ = net.input.run(net.encoder(images, steps), input_state)
                current = net.filters(inputs.to(weight.dtype))
            # Running the Sequential as one neuron fuses its synapse and membrane into one kernel.
            hidden, hidden_state, _ = Neuron.run(net.hidden, current, hidden_state)
            current = net.output(hidden.flatten(2))
            outputs, output_state, _ = net.output_neurons.run(current, output_state)
        yield inputs, hidden, outputs


def _needs_gradients(net: ConvSpikeProtocol) -> bool:
    if not torch.is_grad_enabled():
        return False
    weights = net.filters.weight, net.output.weight, *net.parameters()
    return any(weight.requires_grad for weight in weights)


def _simulate_batch(net: ConvSpikeProtocol, pixels: Tensor, with_counts: bool) -> Response:
    counts: dict[str, Tensor] = {}
    output_chunks = []
    for inputs, hidden, outputs in run_in_chunks(net, pixels):
        output_chunks.append(outputs)
        for name, spikes in (("input", inputs), ("hidden", hidden), ("output", outputs)):
            if with_counts and len(spikes):
                counts[name] = spikes.sum(0, dtype=working_dtype(spikes)) + counts.get(name, 0)
    return Response(torch.cat(output_chunks), counts)


def _learn_one_image(
    net: ConvSpikeProtocol, image: Tensor, one_hot_label: Tensor, rule: NormAD
) -> Tensor:
    synapse = net.output_neurons.get_submodule("neuron.synapse")
    assert isinstance(synapse, DoubleExponential)
    total_change = torch.zeros_like(net.output.weight)
    output_chunks = []
    synapse_state = rule_state = None
    start = 0
    for _, hidden, outputs in run_in_chunks(net, image):
        filtered, synapse_state, _ = synapse.run(hidden.flatten(2), synapse_state)
        target = net.target[start : start + len(outputs), None, None] * one_hot_label
        change, rule_state = rule.change(filtered, outputs, target, rule_state)
        total_change = total_change + change
        output_chunks.append(outputs)
        start += len(outputs)
    net.output.weight += total_change
    return torch.cat(output_chunks)
