"""Translates the scan of a `step` into fixed-point operations, and evaluates those."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import Unfusable
from ..graph.stepping.scans import BoundScan
from ..kernels.compiler.graph import Node as Primitive
from ..kernels.compiler.scan import derive_forward_scan
from ..kernels.compiler.supported_ops import COMPARISONS
from . import fixed_point
from .fixed_point import SPIKES, Fixed


class Operation(NamedTuple):
    """One line of a step. A "load" reads the input, the state variable or the constant `name`."""

    op: str
    args: tuple[int, ...] = ()  # the positions of earlier lines
    name: str = ""


def evaluate(operations: Sequence[Operation], loaded: Mapping[str, Fixed]) -> list[Fixed]:
    """The value of each line."""
    values: list[Fixed] = []
    for op, args, name in operations:
        values.append(loaded[name] if op == "load" else _FUNCTIONS[op](*(values[n] for n in args)))
    return values


class Translation:
    """The operations of a scan. Raises `Unfusable` if it has no integer form.

    They load "input", "state.<name>" and the constants. A bool is 0 or 1, like any whole number.

    Attributes:
        constants: by name.
        results: the line with the "output", and with each new "state.<name>".
    """

    def __init__(self, bound: BoundScan) -> None:
        if bound.noise:
            raise Unfusable("it draws random numbers, which have no integer form")
        self.operations: list[Operation] = []
        self.constants: dict[str, Fixed] = {}
        self._operands = bound.operands
        self._names = {"x": "input", "output": "output"}
        self._names |= {port: f"state.{name}" for port, name in bound.state_names.items()}
        # Both are by the index of a primitive. A known value gets a line only if it is read.
        self._known: dict[int, Tensor] = {}
        self._lines: dict[int, int] = {}

        scan = derive_forward_scan(bound.program)
        for index, primitive in scan.nodes.items():
            if (value := self._find_known_value(primitive)) is not None:
                self._known[index] = value
            else:
                self._lines[index] = self._translate(primitive)
        self.results = {
            self._names[port.name]: self._find_line(port.store)
            for port in scan.ports
            if port.store is not None
        }

    def _find_known_value(self, primitive: Primitive) -> Tensor | None:
        op, dtype, args, text = primitive
        if op == "constant":
            return torch.tensor(text == "True" if dtype is torch.bool else float(text))
        if op == "load":
            return self._operands.get(text)
        if op == "cast" and args[0] in self._known:
            return self._known[args[0]].to(dtype)
        if op in COMPARISONS and args[0] == args[1]:  # a test for NaN
            return torch.tensor(op in ("eq", "le", "ge"))
        return None

    def _translate(self, primitive: Primitive) -> int:
        """Return the line that has the primitive's value."""
        op, dtype, args, text = primitive
        if op == "load":
            return self._add("load", name=self._names[text])
        known_operand = self._known.get(args[-1])
        if op == "bitwise_or" and known_operand is not None and not known_operand.any():
            return self._find_line(args[0])
        if op == "div":
            if known_operand is None:
                raise Unfusable("it divides by a value that changes, which has no integer form")
            reciprocal = self._add_constant(1 / known_operand.double())
            return self._add("mul", self._find_line(args[0]), reciprocal)
        if op == "cast":
            if dtype.is_floating_point:
                return self._find_line(args[0])
            op = "is_nonzero" if dtype is torch.bool else "truncate"
        if op not in _FUNCTIONS or (op in _LOGICAL and dtype is not torch.bool):
            raise Unfusable(f"it applies `{op}` to a value that changes, which has no integer form")
        return self._add(op, *map(self._find_line, args))

    def _find_line(self, index: int) -> int:
        if index not in self._lines:
            self._lines[index] = self._add_constant(self._known[index])
        return self._lines[index]

    def _add(self, op: str, *args: int, name: str = "") -> int:
        self.operations.append(Operation(op, args, name))
        return len(self.operations) - 1

    def _add_constant(self, values: Tensor) -> int:
        if not values.isfinite().all():
            raise Unfusable("it has an infinite constant, which has no integer form")
        while values.shape[:1] == (1,):  # so that no constant has a batch axis
            values = values[0]
        name = f"constant{len(self.constants)}"
        self.constants[name] = fixed_point.from_constant(values.double())
        return self._add("load", name=name)


def _combine_truths(function: Callable[[Tensor, Tensor], Tensor], a: Fixed, b: Fixed) -> Fixed:
    return Fixed(function(a.integers, b.integers), SPIKES)


_LOGICAL = ("bitwise_and", "bitwise_or", "bitwise_xor")
_FUNCTIONS: dict[str, Callable[..., Fixed]] = {
    "add": fixed_point.add,
    "sub": fixed_point.subtract,
    "mul": fixed_point.multiply,
    "neg": lambda a: Fixed(-a.integers, a.format),
    "abs": lambda a: Fixed(a.integers.abs(), a.format),
    "floor": fixed_point.floor,
    "truncate": fixed_point.truncate,
    "where": fixed_point.choose,
    "is_nonzero": lambda a: Fixed((a.integers != 0).int(), SPIKES),
    **{name: partial(fixed_point.compare, getattr(torch, name)) for name in COMPARISONS},
    **{name: partial(_combine_truths, getattr(torch, name)) for name in _LOGICAL},
}
