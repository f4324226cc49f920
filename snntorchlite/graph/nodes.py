"""An ANN as the few kinds of operation that have a spiking form."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

# "moved" only rearranges a sample's values, and a "readout" is a softmax or the like at the end.
Kind = Literal[
    "input", "weights", "scale", "relu", "max", "mean", "moved", "sum", "join", "readout"
]


@dataclass(eq=False)
class Node:
    kind: Kind
    layer: Any  # from its inputs' values [batch, ...] to its own; an ordinary layer if there is one
    inputs: list["Node"]
    shape: tuple[int, ...] = ()  # of one sample
    name: str = ""  # after its place in the ANN, and unique
    place: str = ""  # in words

    @property
    def channel_axis(self) -> int:
        """Of `shape`; neurons along the other axes share a threshold."""
        node = self
        while node.kind not in ("weights", "moved", "input"):
            node = node.inputs[0]
        return len(self.shape) - 1 if hasattr(node.layer, "in_features") else 0


def uses(nodes: list[Node]) -> Counter[Node]:
    return Counter(source for node in nodes for source in node.inputs)


def evaluated(nodes: list[Node], x: Tensor) -> Iterator[tuple[Node, Tensor]]:
    """Each node's value for the samples x. The first node is the input, and the last the output."""
    values, waiting = {nodes[0]: x}, uses(nodes)
    for node in nodes[1:]:
        values[node] = node.layer(*(values[source] for source in node.inputs))
        yield node, values[node]
        waiting.subtract(node.inputs)
        values = {kept: value for kept, value in values.items() if waiting[kept]}


def by_channel(node: Node, value: Tensor) -> Tensor:
    """[channels, all their values], from the node's value [batch, ...]."""
    return value.movedim(1 + node.channel_axis, 0).flatten(1)


def per_channel(node: Node, values: Tensor) -> Tensor:
    """[channels], shaped to broadcast over the node's value."""
    return values.view(-1, *[1] * (len(node.shape) - 1 - node.channel_axis))


def pooled_first(nodes: list[Node]) -> list[Node]:
    """max(relu(x)) = relu(max(x)), which needs fewer neurons, and takes the maximum unrounded."""
    nodes, counts = list(nodes), uses(nodes)
    for place, pool in enumerate(nodes):
        relu = pool.inputs[0] if pool.kind == "max" else None
        if relu and relu.kind == "relu" and counts[relu] == 1 and relu.channel_axis == 0:
            for node in nodes:
                node.inputs = [relu if source is pool else source for source in node.inputs]
            pool.inputs, relu.inputs, relu.shape = relu.inputs, [pool], pool.shape
            nodes[nodes.index(relu)], nodes[place], counts[relu] = pool, relu, counts[pool]
    return nodes
