"""The nodes of a traced graph, and how to evaluate them.

A graph is a list of nodes in which every node comes after its inputs. The first node is the
graph's input, and the last one is its output.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

Kind = Literal[
    "input",
    "neuron",  # a module that steps through time, which may be a synapse or have feedback
    "weights",  # a linear layer or a convolution, which may be transposed
    "scale",  # x · scale + shift with constant tensors, which includes batch norm
    "relu",  # with or without an upper limit
    "smooth_activation",  # softmax, log-softmax, sigmoid, tanh or scaling to a length of 1
    "max_pool",
    "avg_pool",
    "reshape",  # keeps the order of each sample's values
    "rearrange",  # slices, permutes, repeats or zero-pads them
    "linear",  # any other linear function of each sample, plus a constant
    "add",  # its inputs have one number of dimensions, and broadcast
    "concat",
    # In a step graph, from `stepping.expansion`, these take the place of neurons.
    "scan",  # an elementwise `step`, whose inputs are x and any noise
    "noise",  # uniform random numbers from 0 to 1
    "delay",
    "feedback",  # the value that a later node, which is its `layer`, had in the previous step
    "sum_of_others",  # for each value, the sum of all the others along the last axis
]


@dataclass(eq=False)
class Node:
    """One operation of a graph. Nodes are compared and hashed by identity.

    Attributes:
        kind: the type of operation.
        layer: computes the node's value [batch, ...] from the values of its inputs. It is an
            `nn.Module` where a suitable one exists, and None for the input node. For a neuron it
            is that module, which takes [T, batch, ...].
        inputs: the nodes whose values the layer takes.
        shape: the shape of one sample's value, without the batch dimension.
        name: unique in the graph, and derived from the path of the module that made the call.
        location: describes the call for messages: "relu in Net.forward, at net.py line 12".
        path: the path of the module that made the call.
    """

    kind: Kind
    layer: Any
    inputs: list["Node"]
    shape: tuple[int, ...] = ()
    name: str = ""
    location: str = ""
    path: str = ""


def count_uses(nodes: list[Node]) -> Counter[Node]:
    """Count how many times each node is the input of another."""
    return Counter(source for node in nodes for source in node.inputs)


def evaluate(
    nodes: list[Node], x: Tensor, call_neuron: Callable[[Node, Tensor], Tensor] | None = None
) -> Iterator[tuple[Node, Tensor]]:
    """Run the graph on x [batch, ...], and yield every node in order together with its value.

    A graph with neurons needs `call_neuron(node, input)`, which gives a neuron's value.
    """
    values = {nodes[0]: x}
    remaining_uses = count_uses(nodes)
    yield nodes[0], x
    for node in nodes[1:]:
        inputs = [values[source] for source in node.inputs]
        if node.kind == "neuron" and call_neuron is not None:
            values[node] = call_neuron(node, *inputs)
        else:
            values[node] = node.layer(*inputs)
        yield node, values[node]
        # Free the values that no later node needs.
        remaining_uses.subtract(node.inputs)
        values = {source: value for source, value in values.items() if remaining_uses[source]}
