"""From a graph and its thresholds to modules.

Each value is carried as Σ scale · (a layer's output) + shift. Batch norm, thresholds and what a
spike is worth only change the scale and the shift, which go into the weights before or after them
wherever that is exact. So every threshold is 1, and what a layer of weights takes is spikes.
"""

import copy
import warnings
from collections import Counter
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..containers.branches import Branches
from ..graph.nodes import Node, per_channel, uses
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..synapses.cumulative import Difference, FromMean, RunningMean
from ..synapses.event_conv_pool import TAKES_SPIKES
from ..synapses.scale_and_rearrange import Scale


@dataclass(eq=False)
class _Wire:
    """The output of some layers in a row; of several inputs, their sum or their concatenation."""

    inputs: list["_Wire"]
    layers: dict[str, nn.Module] = field(default_factory=dict)
    join: int | None = None
    is_current: bool = False  # whether weights have made it, since the last neurons
    is_spikes: bool = False


class _Term(NamedTuple):
    wire: _Wire
    scale: Tensor  # as large as a sample
    weights: Any = None  # the layer that made it, while nothing else hears that layer
    is_pooled: bool = False  # since then


class _Value(NamedTuple):
    terms: list[_Term]
    shift: Tensor

    def times(self, scale: Tensor, shift: Any = 0.0) -> "_Value":
        terms = [term._replace(scale=term.scale * scale) for term in self.terms]
        return _Value(terms, self.shift * scale + shift)


def build_network(nodes: list[Node], thresholds: dict[Node, Tensor], like: Tensor) -> Sequential:
    builder, counts = _Builder(thresholds, like), uses(nodes)
    values = {nodes[0]: builder.plain(_Wire([]), nodes[0].shape)}
    for node in nodes[1:]:
        value = getattr(builder, node.kind)(node, *(values[source] for source in node.inputs))
        values[node] = builder.shared(node, value) if counts[node] > 1 else value
    if builder.analogue:
        warnings.warn(
            "no ReLU comes between these layers and the weights before them, so they take a "
            f"current, not spikes: {', '.join(builder.analogue)}",
            stacklevel=4,
        )
    net = _assembled(builder.settled("output", values[nodes[-1]])).to(like)
    for layer in net.modules():
        if vars(layer).get(TAKES_SPIKES) and like.dtype == torch.float32:
            _put_on_a_grid(layer)
    return net


def _put_on_a_grid(layer: Any) -> None:
    """The finest on which a sum over spikes is exact, so that no order of it moves a spike."""
    reach = (layer.weight.flatten(1).abs().sum(1) + layer.bias.abs()).max().clamp(min=1e-9)
    step = 2 ** (reach.log2().ceil() - 23)
    for values in (layer.weight, layer.bias):
        values.copy_((values / step).round() * step)


class _Builder:
    """A method for each kind of node, from its inputs' values to its own."""

    def __init__(self, thresholds: dict[Node, Tensor], like: Tensor) -> None:
        self.thresholds, self.like = (
            thresholds,
            like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32)),
        )
        self.analogue: list[str] = []

    def plain(self, wire: _Wire, shape: Any, weights: Any = None) -> _Value:
        return _Value([_Term(wire, self.like.new_ones(shape), weights)], self.like.new_zeros(shape))

    def settled(self, name: str, value: _Value) -> _Wire:
        """A wire that carries the value itself."""
        (terms, shift), wires = _absorbed(value), []
        for term in terms:
            needs_shift = term is terms[-1] and bool(shift.any())
            if needs_shift or (term.scale != 1).any():
                layer = Scale(_compact(term.scale), _compact(shift) if needs_shift else None)
                wires.append(_after(term.wire, {f"{name}_scale": layer}))
            else:
                wires.append(term.wire)
        return (
            wires[0]
            if len(wires) == 1
            else _Wire(wires, is_current=any(w.is_current for w in wires))
        )

    def single(self, node: Node, value: _Value) -> tuple[_Term, Tensor]:
        return (
            self._unscaled(node, value) if len(value.terms) > 1 else (value.terms[0], value.shift)
        )

    def _unscaled(self, node: Node, value: _Value) -> tuple[_Term, Tensor]:
        """As one term, with a scale of 1 and no shift."""
        (term,), shift = self.plain(self.settled(node.name, value), value.shift.shape)
        return term, shift

    def shared(self, node: Node, value: _Value) -> _Value:
        term, shift = self.single(node, _absorbed(value))
        return _Value([_Term(term.wire, term.scale)], shift)

    def scale(self, node: Node, value: _Value) -> _Value:
        return value.times(node.layer.scale, node.layer.shift)

    def sum(self, node: Node, first: _Value, second: _Value) -> _Value:
        return _Value(first.terms + second.terms, first.shift + second.shift)

    def relu(self, node: Node, value: _Value) -> _Value:
        worth = per_channel(node, self.thresholds[node]).to(self.like)
        # As a start at half the threshold, which makes the count of spikes round to the nearest.
        half = torch.full_like(worth, 0.5)
        neurons = LIF.from_decay(1.0, v_threshold=half, v_reset=-half, reset="subtract")
        neurons.register_buffer("worth", worth)
        wire = _Wire(
            [self.settled(node.name, value.times(1 / worth))], {node.name: neurons}, is_spikes=True
        )
        return self.plain(wire, node.shape).times(worth)

    def weights(self, node: Node, value: _Value) -> _Value:
        layer = copy.deepcopy(node.layer).to(self.like)
        (term, shift), is_dense = self.single(node, value), isinstance(layer, nn.Linear)
        scale = _along(term.scale, -1 if is_dense else 0)
        # The input is no spikes anyway, and a padded layer could not hold its shift as a bias.
        if scale is None or (not term.wire.inputs and shift.any()):
            term, shift = self._unscaled(node, value)
            scale = _along(term.scale, -1 if is_dense else 0)
        assert scale is not None
        self.analogue += [node.name] * term.wire.is_current
        bias = layer(shift[None])[0]
        groups = layer.weight.unflatten(0, (getattr(layer, "groups", 1), -1))
        groups *= scale.view(len(groups), 1, -1, *[1] * (groups.dim() - 3))
        layer.bias.zero_()
        if layer.weight.dim() == 4:  # the fast layout, which the neurons keep
            layer.weight.data = torch.empty_like(
                layer.weight, memory_format=torch.channels_last
            ).copy_(layer.weight)
        setattr(layer, TAKES_SPIKES, term.wire.is_spikes)
        wire = _Wire([term.wire], {node.name: layer}, is_current=True)
        return self.plain(wire, node.shape, layer)._replace(shift=bias)

    def mean(self, node: Node, value: _Value) -> _Value:
        term, shift = self._alike_in_a_channel(node, value)
        scale = _first_place(term.scale).expand(node.shape)
        # A layer's bias can stand for a shift after the pool only if no padding is averaged in.
        is_mean = node.layer(torch.ones_like(shift)[None]).allclose(scale.new_ones(()))
        wire = _after(term.wire, {node.name: node.layer})
        pooled = _Term(wire, scale, term.weights if is_mean else None, term.is_pooled)
        return _Value([pooled], node.layer(shift[None])[0])

    def max(self, node: Node, value: _Value) -> _Value:
        term, shift = self._alike_in_a_channel(node, value := _absorbed(value))
        if _along(shift, 0) is None:
            term, shift = self._unscaled(node, value)
        signs, wire = _first_place(term.scale).sign(), term.wire
        if (signs < 0).any():
            wire = _after(wire, {f"{node.name}_sign": Scale(signs)})
        layers = {"_sum": LeakyIntegrator.from_decay(1.0), "": node.layer, "_change": Difference()}
        wire = _after(wire, {node.name + ending: layer for ending, layer in layers.items()})
        scale = _first_place(term.scale).abs().expand(node.shape)
        weights = None if (signs < 0).any() else term.weights
        return _Value([_Term(wire, scale, weights, True)], _first_place(shift).expand(node.shape))

    def _alike_in_a_channel(self, node: Node, value: _Value) -> tuple[_Term, Tensor]:
        term, shift = self.single(node, value)
        if _along(term.scale, 0) is None or isinstance(term.weights, nn.Linear):
            return self._unscaled(node, value)
        return term, shift

    def moved(self, node: Node, value: _Value) -> _Value:
        term, shift = self.single(node, _absorbed(value))
        scale, shift = (node.layer(part[None])[0] for part in (term.scale, shift))
        if (sources := getattr(node.layer, "sources", None)) is not None and not sources.all():
            # Padding may have any scale. That of its channel lets the next layer take it in.
            rows = scale.reshape(len(scale), -1)
            usual = rows.gather(1, rows.abs().argmax(1, keepdim=True)).expand_as(rows)
            scale = torch.where(sources == 0, usual.reshape(scale.shape), scale)
        wire = _after(term.wire, {node.name: node.layer})
        wire.is_spikes = term.wire.is_spikes
        return _Value([_Term(wire, scale)], shift)

    def join(self, node: Node, *values: _Value) -> _Value:
        terms, shifts = zip(*(self.single(node, _absorbed(value)) for value in values), strict=True)
        wires = [term.wire for term in terms]
        kinds = any(w.is_current for w in wires), all(w.is_spikes for w in wires)
        wire = _Wire(wires, {}, node.layer.dim, *kinds)
        return _Value([_Term(wire, node.layer(*(t.scale for t in terms)))], node.layer(*shifts))

    def readout(self, node: Node, value: _Value) -> _Value:
        layers = {"_mean": RunningMean(), "": node.layer, "_change": FromMean()}
        named = {node.name + ending: layer for ending, layer in layers.items()}
        return self.plain(_after(self.settled(node.name, value), named), node.shape)


def _after(wire: _Wire, layers: dict[str, nn.Module]) -> _Wire:
    return _Wire([wire], layers, is_current=wire.is_current)


def _absorbed(value: _Value) -> _Value:
    """The same value, with all that they can hold of its scales and its shift put into weights."""
    terms, shift = [], value.shift
    for term in value.terms:
        layer, axis = term.weights, -1 if isinstance(term.weights, nn.Linear) else 0
        scale = None if layer is None else _along(term.scale, axis)
        if scale is not None and not (term.is_pooled and (scale <= 0).any()):
            layer.weight.data *= scale.view(-1, *[1] * (layer.weight.dim() - 1))
            layer.bias.data *= scale
            term = term._replace(scale=torch.ones_like(term.scale))
            if (bias := _along(shift, axis)) is not None:
                layer.bias.data += bias
                shift = torch.zeros_like(shift)
        terms.append(term)
    return _Value(terms, shift)


def _along(values: Tensor, axis: int) -> Tensor | None:
    """[channels], if the values differ along that axis alone."""
    rows = values.movedim(axis, 0).reshape(values.shape[axis], -1)
    return rows[:, 0] if torch.allclose(rows, rows[:, :1], rtol=1e-5, atol=0) else None


def _first_place(values: Tensor) -> Tensor:
    return values[(slice(None), *[slice(1)] * (values.dim() - 1))]


def _compact(values: Tensor) -> Tensor:
    for dim in range(values.dim()):
        if (values == values.narrow(dim, 0, 1)).all():
            values = values.narrow(dim, 0, 1)
    return values.clone()


def _assembled(last: _Wire) -> Sequential:
    """Wires in a row become a `Sequential`; where they part or meet is a place of `Branches`."""
    sorter: TopologicalSorter[_Wire] = TopologicalSorter()
    waiting, seen = [last], {last}
    while waiting:
        wire = waiting.pop()
        sorter.add(wire, *wire.inputs)
        waiting += [source for source in dict.fromkeys(wire.inputs) if source not in seen]
        seen.update(wire.inputs)
    order = list(sorter.static_order())
    counts = Counter(source for wire in order for source in wire.inputs)
    ends = [wire for wire in order if len(wire.inputs) != 1 or counts[wire] != 1]
    places, paths, links = {wire: number for number, wire in enumerate(ends)}, [], []
    for end in ends:
        for wire in end.inputs:
            layers = list(end.layers.items())
            while wire not in places:
                layers, (wire,) = [*wire.layers.items(), *layers], wire.inputs
            paths.append(Sequential(dict(layers)))
            links.append((places[wire], places[end]))
    joins = {places[wire]: wire.join for wire in ends if wire.join is not None}
    return paths[0] if len(paths) == 1 else Sequential(branches=Branches(paths, links, joins))
