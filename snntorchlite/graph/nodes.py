"""The nodes of a traced graph, and how to evaluate them.

A graph is a list of nodes in which every node comes after its inputs. The first node is the
graph's input, and the last one is its output.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

Kind = Literal[
    "input",
    "weights",  # a linear layer or a convolution
    "scale",  # x · scale + shift with constant tensors, which includes batch norm
    "relu",  # with or without an upper limit
    "smooth_activation",  # softmax, log-softmax, sigmoid or tanh
    "max_pool",
    "avg_pool",
    "rearrange",  # reshapes, slices, permutes or zero-pads the values of each sample
    "add",
    "concat",
]


@dataclass(eq=False)
class Node:
    """One operation of a graph. Nodes are compared and hashed by identity.

    Attributes:
        kind: the type of operation.
        layer: computes the node's value [batch, ...] from the values of its inputs. It is an
            `nn.Module` where a suitable one exists, and None for the input node.
        inputs: the nodes whose values the layer takes.
        shape: the shape of one sample's value, without the batch dimension.
        name: unique in the graph, and derived from the path of the module that made the call.
        location: describes the call for messages: "relu in Net.forward, at net.py line 12".
    """

    kind: Kind
    layer: Any
    inputs: list["Node"]
    shape: tuple[int, ...] = ()
    name: str = ""
    location: str = ""


def count_uses(nodes: list[Node]) -> Counter[Node]:
    """Count how many times each node is the input of another."""
    return Counter(source for node in nodes for source in node.inputs)


def evaluate(nodes: list[Node], x: Tensor) -> Iterator[tuple[Node, Tensor]]:
    """Run the graph on x [batch, ...], and yield every node in order together with its value."""
    values = {nodes[0]: x}
    remaining_uses = count_uses(nodes)
    yield nodes[0], x
    for node in nodes[1:]:
        values[node] = node.layer(*(values[source] for source in node.inputs))
        yield node, values[node]
        # Free the values that no later node needs.
        remaining_uses.subtract(node.inputs)
        values = {source: value for source, value in values.items() if remaining_uses[source]}
