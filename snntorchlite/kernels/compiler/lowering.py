"""Lowers torch calls to a graph, by recording the aten operations that torch dispatches for them.

The calls really run, on one-element tensors. So torch itself decides the dtypes, and autograd
itself supplies the derivatives.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._private_api import DispatchModeWithoutDynamo
from ...backends import Unfusable
from .graph import Graph
from .supported_ops import COMPARISONS, COPIES, DECOMPOSITIONS, FILLS, PRIMITIVES

T = TypeVar("T")


class GraphRecorder(DispatchModeWithoutDynamo):
    """Adds a node to `graph` for every operation that runs inside its `with` block.

    A tensor is identified by its storage, so views and in-place operations need no special care.
    """

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self.in_backward = False
        # Keyed by a storage's address. The tensor is kept so that the address is not reused.
        self._nodes: dict[int, tuple[int, Tensor]] = {}

    def add_input(self, name: str, dtype: torch.dtype, is_scalar: bool = False) -> Tensor:
        """Add an input to the graph, and return a one-element tensor that stands for it."""
        tensor = torch.ones(() if is_scalar else (1,), dtype=dtype, device="cpu")
        return self._assign_node(tensor, self.graph.add("load", dtype, text=name))

    def node_of(self, value: Any, dtype: torch.dtype) -> int:
        """The node of a tensor or number, cast to `dtype`. An unknown value becomes a constant."""
        if isinstance(value, Tensor):
            if known := self._nodes.get(value.untyped_storage().data_ptr()):
                return self.graph.cast(known[0], dtype)
            value = value.item()
        return self.graph.add_constant(value, dtype)

    def _assign_node(self, tensor: Tensor, node: int) -> Tensor:
        self._nodes[tensor.untyped_storage().data_ptr()] = node, tensor
        return tensor

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if not name.startswith("__"):
            name = name.removesuffix("_")  # an in-place operation makes the same node
        if name == "result_type":
            return func(*args, **kwargs)

        decomposed = NotImplemented
        with self:  # torch turns the mode off while this method runs
            # Our decompositions run below autograd, where torch no longer expands its own
            # composite operations and aliases.
            expanded = func.decompose(*args, **kwargs)
            if expanded is not NotImplemented:
                return expanded
            if name in DECOMPOSITIONS:
                decomposed = DECOMPOSITIONS[name](*args, **kwargs)
        # Autograd undoes a broadcast with `sum` and `view`. Here they count as copies, because the
        # gradients are summed over the neurons after the kernel has run.
        is_copy = name in COPIES or (self.in_backward and name in ("sum", "view"))
        if decomposed is NotImplemented and not (is_copy or name in FILLS or name in PRIMITIVES):
            raise Unfusable(f"its step uses `{name}`, which has no fused form")

        result = func(*args, **kwargs)
        if decomposed is not NotImplemented:
            node = self.node_of(decomposed, result.dtype)
        elif is_copy:
            node = self.node_of(args[0], result.dtype)
        elif name in FILLS:
            node = self.node_of(FILLS[name](*args), result.dtype)
        else:
            node = self.graph.cast(self._add_primitive(name, args, result.dtype), result.dtype)
        return self._assign_node(result, node)

    def _add_primitive(self, name: str, args: Any, dtype: torch.dtype) -> int:
        """Add the node of a primitive whose result has `dtype`, and cast its arguments."""
        if name == "where":
            condition = self.node_of(args[0], torch.bool)
            choices = [self.node_of(arg, dtype) for arg in args[1:]]
            return self.graph.add(name, dtype, condition, *choices)
        if name in COMPARISONS:
            common_dtype = torch.result_type(*args)
            sides = [self.node_of(arg, common_dtype) for arg in args]
            return self.graph.add(name, torch.bool, *sides)
        if name == "floor" and not dtype.is_floating_point:
            return self.node_of(args[0], dtype)
        if name == "pow" and not dtype.is_floating_point:
            raise Unfusable("its step uses `pow` on integers")
        arguments = [self.node_of(arg, dtype) for arg in args[:2]]
        return self.graph.add(name, dtype, *arguments)


def run_isolated(function: Callable[[], T]) -> T:
    """Run `function` in a new thread, where the caller's grad mode, autocast and hooks are off."""
    with ThreadPoolExecutor(1) as pool, torch.autograd.set_detect_anomaly(False):
        return pool.submit(function).result()
