"""A neuron's state, which is a dict of tensors that the caller owns, and the result of a run."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar, overload

import torch
from torch import Tensor

from .._checks import HALF_PRECISION, Value, check
from .._private_api import in_func_transform, is_exporting

State = dict[str, Tensor]
Step = Callable[[Tensor, State], tuple[Tensor, State]]
T = TypeVar("T")


class Output(NamedTuple):
    """The result of `run`, which holds the spikes, the final state and the recorded traces."""

    spikes: Tensor
    """The spikes [T, batch, ...], or the current or potential of a module that does not spike."""
    state: State
    """The state after the last step. Pass it to the next `run` to resume."""
    traces: State
    """A tensor [T, batch, ...] for each recorded name. State is recorded after each step."""


@overload
def detach(state: Mapping[str, Tensor]) -> State: ...
@overload
def detach(state: None) -> None: ...
def detach(state: Mapping[str, Tensor] | None) -> State | None:
    """Return a state without its autograd history, for truncated backpropagation through time.

    Args:
        state: the state that `run` or `step` returned. None, which stands for the initial state, is
            returned as it is.

    Example:
        >>> x = torch.full((1, 1), 0.6, requires_grad=True)
        >>> _, state = snn.LIF().step(x, None)
        >>> state["v"].requires_grad, snn.detach(state)["v"].requires_grad
        (True, False)
    """
    if state is None:
        return None
    if not isinstance(state, Mapping):
        raise TypeError(f"the state must be a dict, as in out.state; got {type(state).__name__}")
    return {name: value.detach() for name, value in state.items()}


def clone_state(state: State) -> State:
    return {name: value.clone() for name, value in state.items()}


def working_dtype(x: Tensor) -> torch.dtype:
    """The floating-point dtype in which to integrate `x`."""
    if x.dtype in HALF_PRECISION:
        return torch.float32
    return x.dtype if x.is_floating_point() else torch.get_default_dtype()


def filled_like(x: Tensor, value: Value = 0.0) -> Tensor:
    """A state variable for the input `x`, filled with `value`."""
    if isinstance(value, Tensor) and (value.requires_grad or in_func_transform() or is_exporting()):
        # A sum, since gradients, torch.func and export cannot follow a write in place.
        return torch.zeros_like(x, dtype=working_dtype(x)) + value.to(working_dtype(x))
    state = torch.empty_like(x, dtype=working_dtype(x))  # in x's memory layout
    return state.copy_(value) if isinstance(value, Tensor) else state.fill_(value)


def as_names(record: Sequence[str]) -> list[str]:
    """The `record` argument, which may be one name, as a list without repeats."""
    if record is None or isinstance(record, bool):
        raise TypeError(
            f'record must be a list of names, got {record}; pass ["v"] for a neuron, or '
            '["lif", "lif.v"] for a network\'s layer'
        )
    return [record] if isinstance(record, str) else list(dict.fromkeys(record))


def recorded_names(record: Sequence[str], state: State) -> list[str]:
    """As `as_names`, where each name must be a state variable."""
    names = as_names(record)
    for name in names:
        check("state variable", name, tuple(state))
    return names


def checked_state(given: State, initial: State) -> State:
    """`given` in the order and dtypes of `initial`, whose names, shapes and device it needs."""
    if not isinstance(given, Mapping) or set(given) != set(initial):
        found = list(given) if isinstance(given, Mapping) else type(given).__name__
        raise ValueError(
            f"the state must be a dict of {list(initial)}, as in out.state; got {found}"
        )
    for name, expected in initial.items():
        if not isinstance(given[name], Tensor):
            raise TypeError(f"the state {name!r} must be a tensor, got {given[name]!r}")
        if given[name].shape != expected.shape:
            raise ValueError(
                f"the state {name!r} has shape {list(given[name].shape)}, but this input needs "
                f"{list(expected.shape)}. Pass state=None to start a new batch."
            )
        if given[name].device != expected.device:
            raise ValueError(
                f"the state {name!r} is on {given[name].device}, but the input is on "
                f"{expected.device}. Move one of them with .to()."
            )
    return {name: given[name].to(expected.dtype) for name, expected in initial.items()}


def join_path(path: str, name: str) -> str:
    if path and name:
        return f"{path}.{name}"
    return path or name


def add_prefix(path: str, named: Mapping[str, T]) -> dict[str, T]:
    return {join_path(path, name): value for name, value in named.items()}


def strip_prefix(path: str, named: Mapping[str, T]) -> dict[str, T]:
    """The reverse of `add_prefix`: what belongs to the module at `path`."""
    prefix = f"{path}." if path else ""
    return {
        name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)
    }
