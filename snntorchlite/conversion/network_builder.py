"""Builds the spiking network from the ANN's graph and the thresholds.

The builder visits the nodes in order, and expresses the value of each as an `AffineValue`. The
thresholds end up in the weights around the neurons. So every spike subtracts 1 from its neuron's
potential, and hidden layers of weights receive plain spikes.
"""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..backends import backend
from ..containers import Sequential
from ..graph.nodes import Kind, Node, count_uses
from ..graph.tracing import resize
from ..graph.weight_folding import get_channel_axis, reduce_to_axis
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..synapses.running_totals import Difference, FromMean, RunningMean
from ..synapses.scale_and_rearrange import Rearrange, Scale
from ..synapses.weight_access import TRANSPOSED_CONVOLUTIONS, by_channels, scale_input_channels
from .channels import reshape_to_broadcast
from .scale_folding import AffineValue, Term, fold_into_weights, materialise
from .snn_segments import Segment, assemble

# A layer has the name of its node. Any extra layers for that node have one of these suffixes.
_EXTRA_LAYER_SUFFIXES = ("_scale", "_sum", "_sign", "_mean", "_change")
_TAKES_SPIKES = "takes_spikes"  # an attribute of a converted layer
_OUTPUT_NAME = "output"

_FLOAT32_MANTISSA_BITS = 23


def is_reserved_name(name: str) -> bool:
    """Tell whether a node's name could clash with an extra layer or a `Sequential` attribute."""
    if name == _OUTPUT_NAME or name.endswith(_EXTRA_LAYER_SUFFIXES):
        return True
    return hasattr(Sequential(), name)


def build_network(
    nodes: list[Node], thresholds: dict[Node, Tensor], x: Tensor, resizable_axes: list[int]
) -> Sequential:
    """Return the spiking network, with the dtype and device of the samples x.

    `resizable_axes` are those of the graph. The network may have fewer.
    """
    builder = _Builder(thresholds, torch.promote_types(x.dtype, torch.float32), x.device)
    output = builder.add_nodes(nodes)
    if builder.layers_that_take_current:
        warnings.warn(
            "no ReLU comes between these layers and the weights before them, so they take a "
            f"current, not spikes: {', '.join(builder.layers_that_take_current)}",
            stacklevel=3,
        )
    net = assemble(output).to(x)
    for layer in net.modules():
        if vars(layer).get(_TAKES_SPIKES) and x.dtype == torch.float32:
            _round_for_exact_sums(layer)
    if not builder.has_shifted_border:
        net.resizable_axes = tuple(axis for axis in resizable_axes if _runs_resized(net, x, axis))
    net.sample_shape = nodes[0].shape
    return net


def _runs_resized(net: Sequential, x: Tensor, axis: int) -> bool:
    """False if a layer holds a value for each position along this axis of a sample."""
    try:
        with backend("reference"):
            net(resize(x[:1], axis, 2 * x.shape[1 + axis])[None])
    except (RuntimeError, ValueError):
        return False
    return True


def find_neurons(net: nn.Module, nodes: list[Node]) -> dict[Node, Any]:
    """Return the `LIF` layer of a converted network that stands for each ReLU node."""
    layers_by_name = {path.rpartition(".")[2]: layer for path, layer in net.named_modules()}
    neurons = {node: layers_by_name.get(node.name) for node in nodes if node.kind == "relu"}
    if not all(isinstance(layer, LIF) and hasattr(layer, "worth") for layer in neurons.values()):
        raise ValueError("this network was not converted from this ANN; pass snn.convert's result")
    return neurons


class _Builder:
    """Has a method for each kind of node, which computes its value from those of its inputs."""

    def __init__(
        self, thresholds: dict[Node, Tensor], dtype: torch.dtype, device: torch.device
    ) -> None:
        self.thresholds = thresholds
        self.dtype = dtype
        self.device = device
        self.layers_that_take_current: list[str] = []
        # A shift that has passed through padding differs at the border, so it fits only one size.
        self.has_shifted_border = False

    def add_nodes(self, nodes: list[Node]) -> Segment:
        """Add the layers for a whole graph, and return the segment that gives its output."""
        methods: dict[Kind, Callable[..., AffineValue]] = {
            "weights": self._add_weights,
            "scale": self._add_scale,
            "relu": self._add_relu,
            "smooth_activation": self._add_smooth_activation,
            "max_pool": self._add_max_pool,
            "avg_pool": self._add_avg_pool,
            "reshape": self._add_rearrange,
            "rearrange": self._add_rearrange,
            "linear": self._add_linear,
            "add": self._add_sum,
            "concat": self._add_concat,
        }
        use_counts = count_uses(nodes)
        values = {nodes[0]: self._as_value(Segment([]), nodes[0].shape)}
        for node in nodes[1:]:
            inputs = [values[source] for source in node.inputs]
            value = methods[node.kind](node, *inputs)
            if use_counts[node] > 1:
                # From here on, folding one use's scale into the weights would change the others.
                term, shift = self._merge_terms(node, fold_into_weights(value))
                value = AffineValue([Term(term.segment, term.scale)], shift)
            values[node] = value
        return materialise(values[nodes[-1]], _OUTPUT_NAME)

    def _add_weights(self, node: Node, value: AffineValue) -> AffineValue:
        """Add a linear layer or convolution, with its input's scale and shift folded into it."""
        layer = copy.deepcopy(node.layer).to(self.device, self.dtype)
        axis = get_channel_axis(layer)
        if layer.bias is None:
            layer.bias = nn.Parameter(layer.weight.new_zeros(node.shape[axis]))
        term, shift = self._merge_terms(node, value)
        # A shift of the network's input is applied as it is: that input is not spikes anyway, and a
        # layer with padding could not hold the shift in its bias.
        is_shifted_input = not term.segment.inputs and shift.any()
        if is_shifted_input or reduce_to_axis(term.scale, axis) is None:
            term, shift = self._apply_scale_and_shift(node, value)
        input_scale = reduce_to_axis(term.scale, axis)
        assert input_scale is not None
        if term.segment.outputs_current:
            self.layers_that_take_current.append(node.name)

        # The bias becomes part of the output's shift, and is folded back in later where possible.
        output_shift = _apply_to_sample(layer, shift)
        self.has_shifted_border |= bool(shift.any()) and _has_border(layer)
        layer.bias.zero_()
        scale_input_channels(layer, input_scale)
        if isinstance(layer, nn.Conv2d):
            # This layout is the fastest, and the neurons preserve it.
            weight = torch.empty_like(layer.weight, memory_format=torch.channels_last)
            layer.weight.data = weight.copy_(layer.weight)
        setattr(layer, _TAKES_SPIKES, term.segment.outputs_spikes)

        segment = Segment([term.segment], {node.name: layer}, outputs_current=True)
        return AffineValue([Term(segment, self._ones(node.shape), layer)], output_shift)

    def _add_scale(self, node: Node, value: AffineValue) -> AffineValue:
        return value.transform(node.layer.scale, node.layer.shift)

    def _add_relu(self, node: Node, value: AffineValue) -> AffineValue:
        """Add integrate-and-fire neurons. Their `worth` is θ, the activation of one spike."""
        worth = reshape_to_broadcast(node, self.thresholds[node]).to(self.device, self.dtype)
        # These neurons act as if they started halfway to a threshold of 1. That rounds the spike
        # count to the nearest integer instead of down.
        half = torch.full_like(worth, 0.5)
        neurons = LIF.from_decay(1.0, v_threshold=half, v_reset=-half, reset="subtract")
        neurons.register_buffer("worth", worth)
        current = materialise(value.transform(1 / worth), node.name)
        spikes = Segment([current], {node.name: neurons}, outputs_spikes=True)
        return self._as_value(spikes, node.shape).transform(worth)

    def _add_smooth_activation(self, node: Node, value: AffineValue) -> AffineValue:
        """Add layers whose mean output over time is the function of their mean input."""
        layers = {
            f"{node.name}_mean": RunningMean(),
            node.name: node.layer,
            f"{node.name}_change": FromMean(),
        }
        return self._as_value(materialise(value, node.name).followed_by(layers), node.shape)

    def _add_max_pool(self, node: Node, value: AffineValue) -> AffineValue:
        """Add layers that pool the sums over time. The maximum of each step would overshoot."""
        value = fold_into_weights(value)
        term, shift = self._prepare_for_pooling(node, value)
        if reduce_to_axis(shift, 0) is None:
            term, shift = self._apply_scale_and_shift(node, value)
        segment = term.segment
        weight_layer = term.weight_layer
        scale = _take_first_position(term.scale)
        if (scale < 0).any():
            # Only a positive scale can move past a maximum, so the signs are applied before it.
            segment = segment.followed_by({f"{node.name}_sign": Scale(scale.sign())})
            weight_layer = None
        layers = {
            f"{node.name}_sum": LeakyIntegrator.from_decay(1.0),
            node.name: node.layer,
            f"{node.name}_change": Difference(),
        }
        segment = segment.followed_by(layers)
        pooled = Term(segment, scale.abs().expand(node.shape), weight_layer, is_max_pooled=True)
        return AffineValue([pooled], _take_first_position(shift).expand(node.shape))

    def _add_avg_pool(self, node: Node, value: AffineValue) -> AffineValue:
        term, shift = self._prepare_for_pooling(node, value)
        scale = _take_first_position(term.scale).expand(node.shape)
        # A bias before the pool can replace a shift after it only if the pool preserves constants,
        # which it does not if it averages padding in.
        pooled_ones = _apply_to_sample(node.layer, torch.ones_like(shift))
        preserves_constants = pooled_ones.allclose(scale.new_ones(()))
        weight_layer = term.weight_layer if preserves_constants else None
        self.has_shifted_border |= bool(shift.any()) and not preserves_constants
        segment = term.segment.followed_by({node.name: node.layer})
        pooled = Term(segment, scale, weight_layer, term.is_max_pooled)
        return AffineValue([pooled], _apply_to_sample(node.layer, shift))

    def _add_rearrange(self, node: Node, value: AffineValue) -> AffineValue:
        term, shift = self._merge_terms(node, fold_into_weights(value))
        scale = _apply_to_sample(node.layer, term.scale)
        if isinstance(node.layer, Rearrange) and not node.layer.sources.all():
            scale = _fill_padding_scale(scale, is_padding=node.layer.sources == 0)
            self.has_shifted_border |= bool(shift.any())
        segment = term.segment.followed_by({node.name: node.layer})
        segment.outputs_spikes = term.segment.outputs_spikes
        return AffineValue([Term(segment, scale)], _apply_to_sample(node.layer, shift))

    def _add_linear(self, node: Node, value: AffineValue) -> AffineValue:
        """Add a function that is linear, so that its mean over time is its value at the mean."""
        segment = materialise(value, node.name).followed_by({node.name: node.layer})
        return self._as_value(segment, node.shape)

    def _add_sum(self, node: Node, *values: AffineValue) -> AffineValue:
        first, second = (_broadcast(value, node.shape) for value in values)
        return AffineValue(first.terms + second.terms, first.shift + second.shift)

    def _add_concat(self, node: Node, *values: AffineValue) -> AffineValue:
        parts = [self._merge_terms(node, fold_into_weights(value)) for value in values]
        inputs = [term.segment for term, _ in parts]
        segment = Segment(
            inputs,
            concat_dim=node.layer.dim,
            outputs_current=any(source.outputs_current for source in inputs),
            outputs_spikes=all(source.outputs_spikes for source in inputs),
        )
        scales = [term.scale for term, _ in parts]
        shifts = [shift for _, shift in parts]
        return AffineValue([Term(segment, node.layer(*scales))], node.layer(*shifts))

    def _merge_terms(self, node: Node, value: AffineValue) -> tuple[Term, Tensor]:
        """Return the value as a single term and a shift."""
        if len(value.terms) > 1:
            return self._apply_scale_and_shift(node, value)
        return value.terms[0], value.shift

    def _prepare_for_pooling(self, node: Node, value: AffineValue) -> tuple[Term, Tensor]:
        """Return the value as a shift and one term, whose scale is constant in each channel."""
        term, shift = self._merge_terms(node, value)
        # A linear layer has its channels along the last axis, which the pool mixes.
        if reduce_to_axis(term.scale, 0) is None or isinstance(term.weight_layer, nn.Linear):
            return self._apply_scale_and_shift(node, value)
        return term, shift

    def _apply_scale_and_shift(self, node: Node, value: AffineValue) -> tuple[Term, Tensor]:
        """Return the value as a single term with a scale of 1, and a shift of 0."""
        terms, shift = self._as_value(materialise(value, node.name), value.shift.shape)
        return terms[0], shift

    def _as_value(self, segment: Segment, shape: tuple[int, ...]) -> AffineValue:
        """Return the value that equals the segment's output."""
        ones = self._ones(shape)
        return AffineValue([Term(segment, ones)], torch.zeros_like(ones))

    def _ones(self, shape: tuple[int, ...]) -> Tensor:
        return torch.ones(shape, dtype=self.dtype, device=self.device)


def _apply_to_sample(layer: nn.Module, sample: Tensor) -> Tensor:
    """Call a layer on a tensor that has no batch dimension."""
    return layer(sample[None])[0]


def _take_first_position(values: Tensor) -> Tensor:
    """Reduce [channels, ...] to [channels, 1, ...], keeping the first value of each channel."""
    for dim in range(1, values.dim()):
        values = values.narrow(dim, 0, 1)
    return values


def _broadcast(value: AffineValue, shape: tuple[int, ...]) -> AffineValue:
    """Expand the scales and the shift of a summand. Its segments broadcast when they are summed."""
    if value.shift.shape == shape:
        return value
    terms, shift = fold_into_weights(value)
    return AffineValue([Term(t.segment, t.scale.expand(shape)) for t in terms], shift.expand(shape))


def _has_border(layer: Any) -> bool:
    """Tell whether a layer of weights gives other outputs near the edge, for a uniform input."""
    if isinstance(layer, nn.Linear):
        return False
    is_padded = layer.padding != "valid" and any(layer.padding)
    return is_padded or isinstance(layer, TRANSPOSED_CONVOLUTIONS)


def _fill_padding_scale(scale: Tensor, is_padding: Tensor) -> Tensor:
    """Give padded positions the scale of their channel.

    Padding is zero, so any scale is correct there. With this one the scale stays constant in each
    channel, and can be folded into the next weights.
    """
    rows = scale.reshape(len(scale), -1)
    largest = rows.gather(1, rows.abs().argmax(1, keepdim=True))
    return torch.where(is_padding, largest.expand_as(rows).reshape(scale.shape), scale)


def _round_for_exact_sums(layer: Any) -> None:
    """Round the weights and the bias to the finest grid on which float32 adds them up exactly.

    For an input of spikes, the order of summation then cannot change the output, or move a spike.
    """
    weight_sums = by_channels(layer, layer.weight).abs().flatten(2).sum(2).flatten()
    largest_sum = (weight_sums + layer.bias.abs()).max().clamp(min=1e-9)
    spacing = 2 ** (largest_sum.log2().ceil() - _FLOAT32_MANTISSA_BITS)
    for values in (layer.weight, layer.bias):
        values.copy_((values / spacing).round() * spacing)
