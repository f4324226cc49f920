"""What one node adds to the C files: a function, its constants, and its part of the state."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .loops import Loops, Shape, without_repeats
from .rendering import render
from .syntax import TYPES, Table, index_type, spell_number


@dataclass(frozen=True)
class Member:
    """An array in the state, or a single number if it has no size."""

    name: str
    dtype: torch.dtype
    size: int | None = None
    comment: str = ""

    def __str__(self) -> str:
        length = "" if self.size is None else f"[{self.size}]"
        return f"{TYPES[self.dtype]} {self.name}{length};"


@dataclass
class LayerCode:
    """The code of one node, which a function in `layers` fills in.

    Attributes:
        prefix: starts the layer's identifiers, so that no name of the user's can clash.
        inputs, output: the C expressions for the arrays that the layer reads and writes.
        dtype: of those arrays.
        body: the statements of its function.
        helpers: functions that the body calls, which other layers may need too.
        reset: those that give its state the initial values, where they are not zero.
    """

    prefix: str
    function: str
    path: str
    inputs: list[str]
    output: str
    dtype: torch.dtype
    title: str = ""
    body: str = ""
    helpers: list[str] = field(default_factory=list)
    reset: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    members: list[Member] = field(default_factory=list)

    def fill(self, title: str, template: str, **values: Any) -> None:
        """Make the body from a template. Its input is x, its output y, and their type `number`."""
        self.title = title
        x = self.inputs[0] if self.inputs else None
        number = TYPES[self.dtype]
        self.body = render(f"layers/{template}.c", x=x, y=self.output, number=number, **values)

    def fill_output(self, shape: Shape, values: Tensor | None) -> str:
        """The loop that sets the output to values that broadcast to its shape, or to zero."""
        values = torch.zeros((), dtype=self.dtype) if values is None else without_repeats(values)
        loops = Loops(shape, [values.shape])
        value = self.read_constant("bias", values, loops)
        return loops.around([f"{self.output}[{loops.index(shape)}] = {value};"])

    def add_table(self, name: str, values: Tensor) -> str:
        self.tables.append(Table(f"{self.prefix}_{name}", values))
        return self.tables[-1].name

    def add_indices(self, name: str, values: Tensor | list[int]) -> str:
        """Add a table of whole numbers, in 16 bits if they fit."""
        values = torch.as_tensor(values)
        return self.add_table(name, values.to(index_type(int(values.max()))))

    def read_constant(self, name: str, values: Tensor, loops: Loops) -> str:
        """The expression for the value inside the loops: a literal, or an element of a table."""
        if values.numel() == 1:
            return spell_number(values, values.dtype)
        return f"{self.add_table(name, values.flatten())}[{loops.index(values.shape)}]"

    def add_state(self, name: str, shape: Shape, initial: Tensor) -> str:
        """Add an array to the state, whose initial values broadcast to that shape."""
        member = Member(f"{self.prefix}_{name}", initial.dtype, math.prod(shape), self.path)
        self.members.append(member)
        initial = without_repeats(initial)
        array = f"state->{member.name}"
        if initial.any():
            loops = Loops(shape, [initial.shape])
            value = self.read_constant(f"initial_{name}", initial, loops)
            self.reset.append(loops.around([f"{array}[{loops.index(shape)}] = {value};"]))
        return array

    def add_counter(self, name: str) -> str:
        member = Member(f"{self.prefix}_{name}", torch.int32, comment=self.path)
        self.members.append(member)
        return f"state->{member.name}"
