"""The tape: a list of the torch calls that one `step` makes on its input and state.

A tape holds no tensors and is hashable, so runs with equal tapes share their kernels.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

State = dict[str, Tensor]
Step = Callable[[Tensor, State], tuple[Tensor, State]]
LeafRole = Literal["stream", "state", "per_neuron", "uniform"]


class Ref(NamedTuple):
    """Refers to a value on the tape: a leaf, or the result of a call."""

    slot: int  # leaves and calls are numbered together, in the order of their first use
    dtype: torch.dtype
    is_scalar: bool = False  # whether it is 0-d, which changes torch's type promotion


class Constant(NamedTuple):
    """An argument that is not a tensor. It becomes part of the generated code."""

    python_type: type  # 1, 1.0 and True are equal, but promote differently
    value: Any


Argument = Ref | Constant
Keywords = tuple[tuple[str, Argument], ...]


class Leaf(NamedTuple):
    """A tensor that the tape takes as an input. Its role is one of these:

    - "stream": it has a new value at every time step. These are the input and any noise.
    - "state": a state variable.
    - "per_neuron": it is constant over time, and has a value for each neuron.
    - "uniform": it is constant over time, and one number serves all neurons.

    The last two are called operands. They are neuron parameters, or are computed from them.
    """

    ref: Ref
    role: LeafRole
    name: str


class Call(NamedTuple):
    """One torch call. `ref` refers to its result."""

    ref: Ref
    func: Callable[..., Any]
    args: tuple[Argument, ...]
    kwargs: Keywords


class Tape(NamedTuple):
    leaves: tuple[Leaf, ...]  # the input, then the state variables, then operands and noise
    calls: tuple[Call, ...]
    results: tuple[Ref, ...]  # the output, then the new value of each state variable

    def replay(self, leaves: Sequence[Tensor]) -> list[Tensor]:
        """Make the step's calls again, given a tensor for each leaf, and return its results."""
        values = {leaf.ref.slot: value for leaf, value in zip(self.leaves, leaves, strict=True)}
        device = leaves[0].device
        for call in self.calls:
            values[call.ref.slot] = replay_call(call.func, call.args, call.kwargs, values, device)
        return [values[ref.slot] for ref in self.results]


def replay_call(
    func: Callable[..., Any],
    args: tuple[Argument, ...],
    kwargs: Keywords,
    values: dict[int, Tensor],
    device: torch.device,
) -> Any:
    """Call `func` with the tensor in `values` for each slot, and `device` for any device."""

    def decode(arg: Argument) -> Any:
        if isinstance(arg, Ref):
            return values[arg.slot]
        return device if arg.python_type is torch.device else arg.value

    return func(*map(decode, args), **{key: decode(arg) for key, arg in kwargs})
