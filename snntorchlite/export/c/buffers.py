"""Decides in which array of the state each node's value is kept, so that little RAM is needed."""

import math
from collections import Counter
from collections.abc import Collection

from ...graph.nodes import Node


class Buffers:
    """Values share a work array once nothing reads the earlier one. Some have their own array.

    Args:
        nodes: a step graph.
        kept: nodes whose values must still be there after the step.

    Attributes:
        sizes: the length of each array, by its name.
    """

    def __init__(self, nodes: list[Node], kept: Collection[Node] = ()) -> None:
        self.sizes = {"input": _size(nodes[0])}
        self._names = {nodes[0]: "input"}
        self._work_arrays: list[str] = []
        self._free: list[str] = []

        fed_back = [node for node in nodes if node.kind == "feedback"]
        lasting = {_find_owner(node) for node in (*kept, *fed_back)}
        computed = [node for node in nodes[1:] if _find_owner(node) is node]
        reads_left = Counter(_find_owner(source) for node in computed for source in node.inputs)
        for node in computed:
            sources = [_find_owner(source) for source in node.inputs]
            reads_left.subtract(sources)
            finished = [
                source
                for source in dict.fromkeys(sources)
                if not reads_left[source] and self._names.get(source) in self._work_arrays
            ]
            if node in lasting:
                name = f"output{len(self.sizes) - len(self._work_arrays)}"
            else:
                name = self._choose_work_array(node, finished)
            self._names[node] = name
            self.sizes[name] = max(self.sizes.get(name, 0), _size(node))
            self._free += [self._names[other] for other in finished if self._names[other] != name]

    def of(self, node: Node) -> str:
        """The C expression for the array with the node's value."""
        return f"state->{self._names[_find_owner(node)]}"

    def _choose_work_array(self, node: Node, finished: list[Node]) -> str:
        size = _size(node)
        if node.kind in ("scan", "add"):  # these can write each value over the one that they read
            for source in finished:
                if _size(source) == size:
                    return self._names[source]
        if not self._free:
            self._work_arrays.append(f"work{len(self._work_arrays) + 1}")
            return self._work_arrays[-1]
        large_enough = [name for name in self._free if self.sizes[name] >= size]
        if large_enough:
            name = min(large_enough, key=self.sizes.__getitem__)
        else:
            name = max(self._free, key=self.sizes.__getitem__)
        self._free.remove(name)
        return name


def _find_owner(node: Node) -> Node:
    """The node that computes this one's values.

    A feedback node is read before its source is computed again, so it needs no copy either.
    """
    while node.kind in ("reshape", "feedback"):
        node = node.layer if node.kind == "feedback" else node.inputs[0]
    return node


def _size(node: Node) -> int:
    return math.prod(node.shape)
