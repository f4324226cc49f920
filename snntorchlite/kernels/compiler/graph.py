"""A graph of elementwise primitives, which describes one time step of one neuron."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch

from ...backends import Unfusable
from .supported_ops import DTYPES


class Node(NamedTuple):
    """One operation. `op` is a primitive from `supported_ops`, or one of these:

    - "load": an input of the graph, whose name is `text`.
    - "constant": the number that `text` spells.
    - "cast": its argument, converted to `dtype`.
    - "step": the counter of the loop over time, which counts up even in a reverse loop.
    """

    op: str
    dtype: torch.dtype
    args: tuple[int, ...] = ()  # indices of earlier nodes
    text: str = ""


class Graph:
    """A list of nodes in execution order, without duplicates. Nodes are referred to by index."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}

    def add(self, op: str, dtype: torch.dtype, *args: int, text: str = "") -> int:
        """Add a node unless an equal one exists, and return its index."""
        if dtype not in DTYPES:
            raise Unfusable(f"its step computes in {dtype}, which the kernels do not support")
        if op == "mul":  # a multiplication by one is left out
            left, right = args
            one = Node("constant", dtype, (), "1.0")
            if self.nodes[left] == one:
                return right
            if self.nodes[right] == one:
                return left
        node = Node(op, dtype, args, text)
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return self._indices[node]

    def add_constant(self, value: Any, dtype: torch.dtype) -> int:
        if dtype.is_floating_point:
            value = float(value)
        elif dtype == torch.bool:
            value = bool(value)
        else:
            value = int(value)
        return self.add("constant", dtype, text=repr(value))

    def cast(self, index: int, dtype: torch.dtype) -> int:
        return index if self.nodes[index].dtype == dtype else self.add("cast", dtype, index)

    def ancestors(self, roots: Iterable[int]) -> set[int]:
        """The roots, and every node that they are computed from."""
        found = set(roots)
        for index in range(max(found, default=-1), -1, -1):
            if index in found:
                found.update(self.nodes[index].args)
        return found

    def input_names(self, index: int) -> set[str]:
        """The names of the inputs that a node depends on."""
        ancestors = [self.nodes[i] for i in self.ancestors([index])]
        return {node.text for node in ancestors if node.op == "load"}


def is_binary(nodes: dict[int, Node], index: Any) -> bool:
    """Whether the graph's structure proves that a node's value is always 0 or 1."""
    node = nodes[index]
    if node.dtype == torch.bool:
        return True
    if node.op == "constant":
        return float(node.text) in (0, 1)
    if node.op == "sub" and nodes[node.args[0]].text == "1.0":
        return is_binary(nodes, node.args[1])
    if node.op == "where":
        return all(is_binary(nodes, choice) for choice in node.args[1:])
    if node.op in ("cast", "mul"):
        return all(is_binary(nodes, arg) for arg in node.args)
    return False
