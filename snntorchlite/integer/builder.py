"""Builds the integer network from a step graph and the ranges of its values.

Which layers there are depends only on the graph and the numbers of bits. The samples decide only
the exponents, so a state_dict fits any conversion of the same network.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import nn

from ..backends import Unfusable
from ..containers import Sequential
from ..conversion.snn_segments import Segment, assemble
from ..core.neuron import Neuron
from ..graph.errors import TraceError
from ..graph.nodes import Kind, Node
from ..graph.stepping.scans import BoundScan, Elementwise, bind_neuron
from ..kernels.compiler.feedback_coupling import CouplingKind
from ..synapses.delay import LearnedDelay
from ..synapses.running_totals import RunningMean
from ..synapses.scale_and_rearrange import Rearrange, Reshape, Scale
from .calibration import Statistics
from .fixed_point import SIGNAL_BITS, SPIKES, Format, limit_of
from .layer_names import LayerNames
from .layers import IntegerMean, SumOfOthers, ToFloats, ToIntegers
from .loop import IntegerLoop
from .neuron import IntegerNeuron
from .weights import IntegerWeights, count_inputs, find_input_limit, find_linear_range

_HEADROOM = 2  # a format holds this many times the largest value that the samples gave
_SIGNAL_LIMIT = limit_of(SIGNAL_BITS)
_MAX_COUNT = 256  # a value with a limit this low can only be a sum of spikes
_FIXED_FILTER_BITS = 8
_OUTLIER_RATIO = 16  # of the largest value to a typical sample's peak
_MIN_TYPICAL_LEVELS = 256
_KEEPS_FORMAT: tuple[Kind, ...] = ("reshape", "rearrange", "delay", "max_pool")
_ADVICE = "convert the network without it"


class _Value(NamedTuple):
    segment: Segment  # the layers that compute it
    format: Format


class Builder:
    """Each method that adds layers returns their output.

    Args:
        fixed_filters: the paths of the weights that are not learned. They keep 8 bits.

    Attributes:
        uneven_layers: those whose small weights are rounded away, though their inputs are large.
        coarse_layers: neurons whose step has too few bits left for its usual values.
        layers_with_outliers: neurons whose state has a range that only a few samples need.
    """

    def __init__(
        self,
        statistics: dict[Node, Statistics],
        weight_bits: int,
        state_bits: int,
        fixed_filters: Collection[str],
    ) -> None:
        self._statistics = statistics
        self._weight_bits = weight_bits
        self._state_bits = state_bits
        self._fixed_filters = fixed_filters
        self._values: dict[Node, _Value] = {}
        self._names = LayerNames()
        self.uneven_layers: list[str] = []
        self.coarse_layers: list[str] = []
        self.layers_with_outliers: list[str] = []

    def build(self, nodes: list[Node]) -> Sequential:
        format = self._cover(nodes[0])
        source = _append(_Value(Segment([]), format), "to_integers", ToIntegers(format))
        output = self._add_nodes(nodes[1:], nodes[0], source)
        net = assemble(_append(output, "to_floats", ToFloats(output.format)).segment)
        net.sample_shape = nodes[0].shape
        return net

    def _add_nodes(self, nodes: list[Node], source: Node, value: _Value) -> _Value:
        """Add the nodes that follow `source`, which has that value."""
        methods: dict[Kind, Callable[..., _Value]] = {
            "scan": self._add_scan,
            "weights": self._add_weights,
            "add": self._add_junction,
            "concat": self._add_junction,
            "avg_pool": self._add_mean,
            "sum_of_others": self._add_sum_of_others,
            **dict.fromkeys(_KEEPS_FORMAT, self._add_as_it_is),
        }
        self._values[source] = value
        position = 0
        while position < len(nodes):
            node = nodes[position]
            if node.kind == "feedback":
                end = nodes.index(node.layer)
                value = self._add_loop(nodes[position : end + 1])
                position = end
            elif node.kind in methods:
                value = methods[node.kind](node, *(self._values[other] for other in node.inputs))
            else:
                what = "random numbers have" if node.kind == "noise" else "it has"
                raise TraceError(f"{node.location}: {what} no integer form; {_ADVICE}")
            self._values[nodes[position]] = value
            position += 1
        return value

    def _add_scan(self, node: Node, source: _Value) -> _Value:
        scan: BoundScan = node.layer
        state = {}
        for port, name in scan.state_names.items():
            largest = _HEADROOM * self._statistics[node].largest[port]
            state[name] = Format.covering(largest, limit_of(self._state_bits))
            if not scan.initial_state[port].is_floating_point():  # a counter must stay exact
                bits = max(self._state_bits, int(largest).bit_length() + 1)
                state[name] = Format(0, limit_of(min(bits, SIGNAL_BITS)))
        output = SPIKES if scan.emits_spikes else self._cover(node)
        try:
            neuron = IntegerNeuron(scan, source.format, output, state)
        except Unfusable as reason:
            place = f"layer {node.path} ({scan.title})" if node.path else f"this {scan.title}"
            is_final_function = isinstance(scan.neuron, RunningMean)
            advice = "remove the ANN's final softmax or sigmoid" if is_final_function else _ADVICE
            raise TraceError(f"{place}: {reason}; {advice}") from None
        if neuron.is_coarse(torch.zeros(1, *node.shape)):
            self.coarse_layers.append(node.path or scan.title)
        if any(self._has_outliers(node, port, state[n]) for port, n in scan.state_names.items()):
            self.layers_with_outliers.append(node.path or scan.title)
        return _append(source, self._names.of(node), neuron, output)

    def _has_outliers(self, node: Node, port: str, format: Format) -> bool:
        """Whether the largest samples leave a typical one too few levels of a state variable."""
        if not node.layer.initial_state[port].is_floating_point():
            return False
        seen = self._statistics[node]
        typical = seen.typical_peak(port)
        is_coarse = 0 < typical < _MIN_TYPICAL_LEVELS * format.unit
        return is_coarse and seen.largest[port] > _OUTLIER_RATIO * typical

    def _add_weights(self, node: Node, source: _Value) -> _Value:
        bits = self._weight_bits
        if node.path in self._fixed_filters:
            bits = _FIXED_FILTER_BITS
            node.layer.requires_grad_(False)
        source = self._narrow(node, source, find_input_limit(node.layer, bits))
        # If the samples left the layer's input silent, one input must still have room.
        largest_input = 1 if source.format == SPIKES else self._largest(node.inputs[0])
        one_input = largest_input * node.layer.weight.abs().max().item()
        output = Format.covering(_HEADROOM * max(self._largest(node), one_input), _SIGNAL_LIMIT)
        weights = IntegerWeights(node.layer, bits, source.format, output)
        self._fit_to_input(weights, node)
        return _append(source, self._names.of(node), weights, output)

    def _fit_to_input(self, weights: IntegerWeights, node: Node) -> None:
        seen = self._statistics[node.inputs[0]]
        weights.correct_bias(seen.mean)
        for_even_inputs = weights.estimate_error(torch.ones_like(seen.mean))
        if weights.estimate_error(seen.mean_square) > max(0.05, 4 * for_even_inputs):
            self.uneven_layers.append(node.path or node.name)

    def _add_junction(self, node: Node, *sources: _Value) -> _Value:
        """A sum or a concatenation, whose inputs must have one exponent."""
        terms = len(sources) if node.kind == "add" else 1
        limit = terms * max(source.format.limit for source in sources)
        if limit > _MAX_COUNT:
            common = self._cover(node, *node.inputs, limit=_SIGNAL_LIMIT // terms)
            sources = tuple(
                self._rescale(node, other.shape, source, common)
                for other, source in zip(node.inputs, sources, strict=True)
            )
            limit = terms * common.limit
        dim = node.layer.dim if node.kind == "concat" else None
        segment = Segment([source.segment for source in sources], concat_dim=dim)
        return _Value(segment, Format(sources[0].format.exponent, limit))

    def _add_mean(self, node: Node, source: _Value) -> _Value:
        shape = node.inputs[0].shape
        gain = math.ceil(node.layer(torch.ones(1, *shape)).max())  # above 1 for a small divisor
        limit = min(_SIGNAL_LIMIT // gain, 2**30 // math.prod(shape[1:]))
        # Even spikes get a fine format, since their mean is a fraction.
        source = self._rescale(node, shape, source, self._cover(node.inputs[0], limit=limit))
        output = source.format._replace(limit=gain * limit)
        mean = IntegerMean(node.layer, source.format, output)
        return _append(source, self._names.of(node), mean, output)

    def _add_sum_of_others(self, node: Node, source: _Value) -> _Value:
        size = node.shape[-1]
        source = self._narrow(node, source, _SIGNAL_LIMIT // size)
        layer = SumOfOthers(source.format, size)
        return _append(source, "others", layer, layer.formats["output"])

    def _add_as_it_is(self, node: Node, source: _Value) -> _Value:
        """Add a layer that only moves or selects values."""
        layer = node.layer
        if node.kind == "reshape":
            if node.shape == node.inputs[0].shape:
                return source
            return _append(source, self._names.of(node, "reshape_"), Reshape(node.shape))
        if node.kind == "rearrange":
            layer = Rearrange(layer.sources)
        elif node.kind == "delay":
            layer = layer.delay.requires_grad_(False)
            if isinstance(layer, LearnedDelay):
                layer.width = 0  # whole steps, even in training
        return _append(source, self._names.of(node), layer)

    def _add_loop(self, nodes: list[Node]) -> _Value:
        """The nodes are the feedback, the connection, the sum with the input, and the neurons."""
        total = next(node for node in nodes if any(other not in nodes for other in node.inputs))
        middle = nodes.index(total)
        fed_back = SPIKES if _is_spikes(nodes[-1]) else self._cover(nodes[-1])
        kind = self._find_linear_kind(nodes[1:middle]) if fed_back == SPIKES else None
        with self._names.inside(total, "connection"):
            feedback = self._add_connection(nodes[:middle], total, fed_back, kind)
        with self._names.inside(total, "neuron"):
            summed = _Value(Segment([]), feedback.format._replace(limit=2 * _SIGNAL_LIMIT))
            output = self._add_nodes(nodes[middle + 1 :], total, summed)
            if fed_back != SPIKES:
                output = self._rescale(total, nodes[-1].shape, output, fed_back)
        loop = IntegerLoop(_assemble_part(output), _assemble_part(feedback), kind)
        source = self._rescale(total, total.shape, self._values[total.inputs[0]], feedback.format)
        return _append(source, self._names.of(total), loop, fed_back)

    def _add_connection(
        self, nodes: list[Node], total: Node, fed_back: Format, kind: CouplingKind | None
    ) -> _Value:
        """The nodes start with the feedback. The result's format also suits the loop's input."""
        previous = _Value(Segment([]), fed_back)
        summand = self._cover(total, *total.inputs)
        if kind == "matrix":
            return self._add_linear_weights(nodes[-1], previous, summand)
        if kind == "others":
            return self._add_linear_inhibition(nodes[-1], previous, summand)
        feedback = self._add_nodes(nodes[1:], nodes[0], previous)
        return self._rescale(total, nodes[-1].shape, feedback, summand)

    def _find_linear_kind(self, connection: list[Node]) -> CouplingKind | None:
        """What the connection is, if it can weigh spikes without any rounding or saturation."""
        if [node.kind for node in connection] == ["sum_of_others", "scan"]:
            return "others"
        layer = connection[0].layer if len(connection) == 1 else None
        if not isinstance(layer, nn.Linear) or layer.in_features != layer.out_features:
            return None
        has_room = count_inputs(layer) * 2**self._weight_bits < _SIGNAL_LIMIT // 4
        return "matrix" if has_room else None

    def _add_linear_weights(self, node: Node, spikes: _Value, finest: Format) -> _Value:
        needed = Format.covering(find_linear_range(node.layer, self._weight_bits), _SIGNAL_LIMIT)
        output = max(finest, needed)
        weights = IntegerWeights(node.layer, self._weight_bits, SPIKES, output, is_linear=True)
        self._fit_to_input(weights, node)
        return _append(spikes, "weights", weights, output)

    def _add_linear_inhibition(self, node: Node, spikes: _Value, finest: Format) -> _Value:
        weight = node.layer.neuron.function.scale
        largest = 2 * node.shape[-1] * weight.abs().max().item()  # rounding may double a weight
        output = max(finest, Format.covering(largest, _SIGNAL_LIMIT))
        product = Elementwise(Scale((weight / output.unit).round() * output.unit))
        scan = bind_neuron(product, node.shape, node.layer.title)
        counts = self._add_sum_of_others(node.inputs[0], spikes)
        return _append(counts, "weight", IntegerNeuron(scan, counts.format, output, {}), output)

    def _narrow(self, node: Node, source: _Value, limit: int) -> _Value:
        """Drop as many of the input's bits as it takes to keep it within the limit."""
        if source.format.limit <= limit:
            return source
        (other,) = node.inputs
        return self._rescale(node, other.shape, source, self._cover(other, limit=limit))

    def _rescale(
        self, node: Node, shape: tuple[int, ...], source: _Value, target: Format
    ) -> _Value:
        """Add a layer that converts one of the node's inputs to another format."""
        scan = bind_neuron(Elementwise(nn.Identity()), shape, "Rescaling")
        name = self._names.of(node, "input_of_")
        return _append(source, name, IntegerNeuron(scan, source.format, target, {}), target)

    def _largest(self, node: Node) -> float:
        return 1 if _is_spikes(node) else self._statistics[node].largest["output"]

    def _cover(self, *nodes: Node, limit: int = _SIGNAL_LIMIT) -> Format:
        """A format for the values of all these nodes."""
        return Format.covering(_HEADROOM * max(map(self._largest, nodes)), limit)


def _append(source: _Value, name: str, layer: nn.Module, output: Format | None = None) -> _Value:
    return _Value(source.segment.followed_by({name: layer}), output or source.format)


def _is_spikes(node: Node) -> bool:
    while node.kind in _KEEPS_FORMAT:
        node = node.inputs[0]
    return node.kind == "scan" and node.layer.emits_spikes


def _assemble_part(output: _Value) -> nn.Module:
    """A single layer needs no container, so its state keeps the names that it had."""
    layers = assemble(output.segment)
    return layers[0] if len(layers) == 1 and isinstance(layers[0], Neuron) else layers
