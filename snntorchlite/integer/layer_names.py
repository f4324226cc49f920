"""Names the layers of an integer network after those of the original."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..containers import Sequential
from ..core.state import join_path
from ..graph.nodes import Node


class LayerNames:
    """Hands out names that are unique in the container that is being built."""

    def __init__(self) -> None:
        self._container_path = ""
        self._used = {"to_integers", "to_floats"}

    def of(self, node: Node, prefix: str = "") -> str:
        """The original layer's path as one word, or else the name of the operation."""
        path = node.path.removeprefix(self._container_path).removeprefix(".")
        name = prefix + (path.removeprefix("layers.").replace(".", "_") or node.name)
        while name in self._used or hasattr(Sequential(), name):
            name += "_"
        self._used.add(name)
        return name

    @contextmanager
    def inside(self, loop: Node, part: str) -> Iterator[None]:
        """Name the layers in a loop's "connection" or "neuron", which is a container of its own."""
        outer = self._container_path, self._used
        self._container_path, self._used = join_path(loop.path, part), set()
        yield
        self._container_path, self._used = outer
