"""An elementwise graph, and its recording from the aten operations that torch dispatches."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._private_api import DispatchModeWithoutDynamo
from ...backends import Unfusable
from .ops import COMPARISONS, COMPOSITES, COPIES, DTYPES, FILLS, PRIMITIVES

T = TypeVar("T")


class Node(NamedTuple):
    """`op` is a primitive, or "load", "constant", "cast" or "step" (the loop's counter)."""

    op: str
    dtype: torch.dtype
    args: tuple[int, ...] = ()
    text: str = ""  # a load's name, or a constant's value


class Graph:
    """Nodes in an order fit to run, each equal node once. A node is known by its index."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}

    def add(self, op: str, dtype: torch.dtype, *args: int, text: str = "") -> int:
        if dtype not in DTYPES:
            raise Unfusable(f"its step computes in {dtype}")
        if op == "mul":
            for one, other in (args, args[::-1]):
                if self.nodes[one] == Node("constant", dtype, (), "1.0"):
                    return other
        node = Node(op, dtype, args, text)
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return self._index[node]

    def constant(self, value: Any, dtype: torch.dtype) -> int:
        kind = float if dtype.is_floating_point else bool if dtype == torch.bool else int
        return self.add("constant", dtype, text=repr(kind(value)))

    def cast(self, index: int, dtype: torch.dtype) -> int:
        return index if self.nodes[index].dtype == dtype else self.add("cast", dtype, index)

    def ancestors(self, roots: Iterable[int]) -> set[int]:
        """The roots, and every node that they are computed from."""
        found = set(roots)
        for index in range(max(found, default=-1), -1, -1):
            if index in found:
                found.update(self.nodes[index].args)
        return found

    def loads(self, roots: Iterable[int]) -> set[str]:
        return {self.nodes[i].text for i in self.ancestors(roots) if self.nodes[i].op == "load"}


class Recorder(DispatchModeWithoutDynamo):
    """Writes into a graph what torch does to one-element stand-ins, in autograd too.

    A value is known by its storage, so that views and in-place operations need no care.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.in_backward = False
        self._values: dict[int, tuple[int, Tensor]] = {}

    def stand_in(self, name: str, dtype: torch.dtype, *, scalar: bool = False) -> Tensor:
        """A tensor for the load `name`. 0-d tensors promote differently, hence `scalar`."""
        tensor = torch.ones(() if scalar else (1,), dtype=dtype, device="cpu")
        return self._bind(tensor, self.graph.add("load", dtype, text=name))

    def node(self, value: Any, dtype: torch.dtype) -> int:
        if isinstance(value, Tensor):
            if known := self._values.get(value.untyped_storage().data_ptr()):
                return self.graph.cast(known[0], dtype)
            value = value.item()
        return self.graph.constant(value, dtype)

    def _bind(self, tensor: Tensor, node: int) -> Tensor:
        self._values[tensor.untyped_storage().data_ptr()] = node, tensor  # keeps the address taken
        return tensor

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        name = name if name.startswith("__") else name.removesuffix("_")
        if name == "result_type":
            return func(*args, **kwargs)
        with self:
            # Below autograd, as the composites are, torch leaves its own aliases to us.
            if (aliased := func.decompose(*args, **kwargs)) is not NotImplemented:
                return aliased
            composed = COMPOSITES[name](*args, **kwargs) if name in COMPOSITES else NotImplemented
        # Autograd reshapes and sums where it undoes a broadcast; the caller does that for real.
        is_copy = name in COPIES or (self.in_backward and name in ("sum", "view"))
        if composed is NotImplemented and not (is_copy or name in FILLS or name in PRIMITIVES):
            raise Unfusable(f"its step uses `{name}`, which has no fused form")
        result = func(*args, **kwargs)
        if composed is not NotImplemented:
            return self._bind(result, self.node(composed, result.dtype))
        if is_copy:
            return self._bind(result, self.node(args[0], result.dtype))
        if name in FILLS:
            return self._bind(result, self.node(FILLS[name](*args), result.dtype))
        return self._bind(
            result, self.graph.cast(self._primitive(name, args, result), result.dtype)
        )

    def _primitive(self, name: str, args: Any, result: Tensor) -> int:
        if name == "where":
            choices = (self.node(arg, result.dtype) for arg in args[1:])
            return self.graph.add(name, result.dtype, self.node(args[0], torch.bool), *choices)
        if name in COMPARISONS:
            common = torch.result_type(*args)
            return self.graph.add(name, torch.bool, *(self.node(arg, common) for arg in args))
        if not result.is_floating_point():
            if name == "floor":
                return self.node(args[0], result.dtype)
            if name == "pow":
                raise Unfusable("its step uses `pow` on integers")
        operands = (self.node(arg, result.dtype) for arg in args[:2])
        return self.graph.add(name, result.dtype, *operands)


def isolated(record: Callable[[], T]) -> T:
    """Run `record` in a new thread, clear of the caller's grad mode, autocast and hooks."""
    with ThreadPoolExecutor(1) as pool, torch.autograd.set_detect_anomaly(False):
        return pool.submit(record).result()


def is_binary(nodes: dict[int, Node], index: Any) -> bool:
    """Whether the node is plainly 0 or 1."""
    op, dtype, args, text = nodes[index]
    if dtype == torch.bool or op == "constant":
        return dtype == torch.bool or float(text) in (0, 1)
    if op == "sub" and nodes[args[0]].text == "1.0":
        return is_binary(nodes, args[1])
    terms = args[1:] if op == "where" else args
    return op in ("cast", "mul", "where") and all(is_binary(nodes, arg) for arg in terms)
