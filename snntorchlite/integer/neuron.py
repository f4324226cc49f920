"""Any elementwise `step` in integers: its scan, evaluated in fixed-point arithmetic."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import Unfusable
from ..core.state import State
from ..graph.stepping.scans import BoundScan
from ..kernels.compiler.scan import derive_forward_scan
from ..kernels.compiler.supported_ops import COMPARISONS
from . import fixed_point
from .fixed_point import SPIKES, Fixed, Format
from .layers import IntegerLayer, with_gradient_of


class Operation(NamedTuple):
    """One line of a step. A "load" reads the value that is called `name` in the formats."""

    op: str
    args: tuple[int, ...] = ()  # the positions of earlier lines
    name: str = ""


class IntegerNeuron(IntegerLayer):
    """A neuron, a synapse or an elementwise function whose constants and state are integers.

    Its gradient is that of the original's `step`, at the values that the integers stand for. So it
    keeps the original's surrogate. The constants are fixed.

    Args:
        scan: that of the original. Raises `Unfusable` if it has no integer form.
        state: the format of each state variable, by name.
    """

    def __init__(
        self, scan: BoundScan, input: Format, output: Format, state: dict[str, Format]
    ) -> None:
        state_formats = {f"state.{name}": format for name, format in state.items()}
        super().__init__({"input": input, "output": output, **state_formats})
        self.title = scan.title
        self.original = scan.neuron.requires_grad_(False)
        self.emits_spikes = scan.emits_spikes
        self.operations: list[Operation] = []
        self.state_dtypes: dict[str, torch.dtype] = {}  # as the original has them
        for port, name in scan.state_names.items():
            initial = scan.initial_state[port][0]
            rest = (initial.double() / state[name].unit).round().int()
            self.register_buffer(f"rest{len(self.state_dtypes)}", rest.contiguous())
            self.state_dtypes[name] = initial.dtype
        self.results = self._translate(scan)

    @property
    def rest(self) -> State:
        """The initial state of one sample."""
        return {name: getattr(self, f"rest{n}") for n, name in enumerate(self.state_dtypes)}

    def initial_state(self, x: Tensor) -> State:
        state = {}
        for name, rest in self.rest.items():
            dtype = torch.float32 if self.state_dtypes[name].is_floating_point else torch.int32
            state[name] = torch.zeros_like(x, dtype=dtype) + rest
        return state

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        output, new_state = self.step_integers(x, state)
        if not torch.is_grad_enabled():
            return output, new_state
        smooth_output, smooth_state = self.original.step(*self.to_floats(x, state))
        output = with_gradient_of(smooth_output.to(x.dtype) / self.formats["output"].unit, output)
        for name, value in new_state.items():
            if value.is_floating_point():
                smooth = smooth_state[name].to(value.dtype) / self.formats[f"state.{name}"].unit
                new_state[name] = with_gradient_of(smooth, value)
        return output, new_state

    def step_integers(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The step without a gradient. The results have the dtypes of the arguments."""
        loaded = {"input": x.int(), **{f"state.{name}": v.int() for name, v in state.items()}}
        values: list[Fixed] = []
        for op, args, name in self.operations:
            if op == "load":
                integers = loaded[name] if name in loaded else getattr(self, name)
                values.append(Fixed(integers, self.formats[name]))
            else:
                values.append(_OPERATIONS[op](*(values[arg] for arg in args)))

        output = fixed_point.convert(values[self.results["output"]], self.formats["output"])
        new_state = {}
        for name, rest in self.rest.items():
            key = f"state.{name}"
            value, format = values[self.results[key]], self.formats[key]
            integers = fixed_point.convert_state(value, format, loaded[key], rest)
            new_state[name] = _like(state[name], integers)
        return _like(x, output), new_state

    def to_floats(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        """The input and the state as the original's `step` takes them."""
        floats = {}
        for name, dtype in self.state_dtypes.items():
            floats[name] = (state[name] * self.formats[f"state.{name}"].unit).to(dtype)
        return x * self.formats["input"].unit, floats

    def extra_repr(self) -> str:
        return f"{self.title}, {super().extra_repr()}"

    def _translate(self, bound: BoundScan) -> dict[str, int]:
        """Fill in the operations, and return the line of the output and of each new state."""
        if bound.noise:
            raise Unfusable("it draws random numbers, which have no integer form")
        scan = derive_forward_scan(bound.program)
        names = {"x": "input", "output": "output"}
        names |= {port: f"state.{name}" for port, name in bound.state_names.items()}
        constants: dict[int, Tensor] = {}  # these get a line only when something reads them
        lines: dict[int, int] = {}

        def find_line(index: int) -> int:
            """The line with the node's value. A bool is 0 or 1, like any other whole number."""
            if index not in lines:
                lines[index] = self._add_constant(constants[index])
            return lines[index]

        for index, (op, dtype, args, text) in scan.nodes.items():
            if op == "constant":
                constants[index] = torch.tensor(
                    float(text == "True" if dtype is torch.bool else text)
                )
            elif op == "load" and text in bound.operands:
                constants[index] = bound.operands[text]
            elif op == "load":
                lines[index] = self._add("load", name=names[text])
            elif op == "cast" and args[0] in constants:
                constants[index] = constants[args[0]].to(dtype)
            elif op in COMPARISONS and args[0] == args[1]:  # a test for NaN
                constants[index] = torch.tensor(op in ("eq", "le", "ge"))
            elif op == "bitwise_or" and args[1] in constants and not constants[args[1]].any():
                lines[index] = find_line(args[0])
            elif op == "div" and args[1] in constants:
                reciprocal = self._add_constant(1 / constants[args[1]].double())
                lines[index] = self._add("mul", find_line(args[0]), reciprocal)
            elif op == "cast" and dtype.is_floating_point:
                lines[index] = find_line(args[0])
            else:
                lines[index] = self._add(_name_operation(op, dtype), *map(find_line, args))
        stores = [port for port in scan.ports if port.store is not None]
        return {names[port.name]: find_line(port.store or 0) for port in stores}

    def _add(self, op: str, *args: int, name: str = "") -> int:
        self.operations.append(Operation(op, args, name))
        return len(self.operations) - 1

    def _add_constant(self, values: Tensor) -> int:
        if not values.isfinite().all():
            raise Unfusable("it has an infinite constant, which has no integer form")
        while values.shape[:1] == (1,):  # so that no constant has a batch axis
            values = values[0]
        name = f"constant{sum(name.startswith('constant') for name in self.formats)}"
        integers, self.formats[name] = fixed_point.from_constant(values.double())
        self.register_buffer(name, integers)
        return self._add("load", name=name)


def _name_operation(op: str, dtype: torch.dtype) -> str:
    if op == "cast":
        return "is_nonzero" if dtype is torch.bool else "truncate"
    if op == "div":
        raise Unfusable("it divides by a value that changes, which has no integer form")
    if op not in _OPERATIONS or (op.startswith("bitwise") and dtype is not torch.bool):
        raise Unfusable(f"it applies `{op}` to a value that changes, which has no integer form")
    return op


def _like(template: Tensor, integers: Tensor) -> Tensor:
    """The integers in the template's dtype and, if they are only constants, in its shape."""
    if integers.dim() < template.dim():
        return torch.zeros_like(template) + integers.to(template.dtype)
    return integers.to(template.dtype)


def _combine_truths(function: Callable[[Tensor, Tensor], Tensor], a: Fixed, b: Fixed) -> Fixed:
    return Fixed(function(a.integers, b.integers), SPIKES)


_OPERATIONS: dict[str, Callable[..., Any]] = {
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
    **{
        name: partial(_combine_truths, getattr(torch, name))
        for name in ("bitwise_and", "bitwise_or", "bitwise_xor")
    },
}
