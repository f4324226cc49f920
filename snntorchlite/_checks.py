"""What a constant or a setting may be, and the checks of that."""

import math
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._private_api import is_exporting, is_fake

Value = float | Tensor

HALF_PRECISION = (torch.float16, torch.bfloat16)


class Range(NamedTuple):
    """What a value may be, and the narrower bounds within which a learned one is kept."""

    description: str
    admits: Callable[[Any], Any]
    learned: tuple[float, float] | None = None
    in_steps: bool = False  # whether those bounds are multiples of the module's dt


def _is_number(value: Any) -> Any:
    return value == value


def _is_positive(value: Any) -> Any:
    return (value > 0) & (value < math.inf)


def _is_non_negative(value: Any) -> Any:
    return (value >= 0) & (value < math.inf)


def _is_fraction(value: Any) -> Any:
    return (value >= 0) & (value <= 1)


def _is_whole(value: Any) -> Any:
    return (value >= 0) & (value % 1 == 0)


WHOLE = Range("a whole number, zero or more", _is_whole)
NUMBER = Range("a number", _is_number)
POSITIVE = Range("positive and finite", _is_positive)
NON_NEGATIVE = Range("zero or more, and finite", _is_non_negative)
FRACTION = Range("between 0 and 1", _is_fraction, (0.0, 1.0))
# Learned, it stays from dt, below which Euler's step overshoots, to where its gradient vanishes.
TIME_CONSTANT = POSITIVE._replace(learned=(1.0, 1e4), in_steps=True)


def is_time_constant(allowed: Range | tuple[Any, ...]) -> bool:
    return isinstance(allowed, Range) and allowed.in_steps


def warn_if_wrong_time_unit(name: str, value: Value, dt: float) -> None:
    """A time constant that is under both 1 ms and a step is most likely in another unit."""
    if isinstance(value, Tensor) and not (has_values(value) and value.numel()):
        return
    longest = value.max().item() if isinstance(value, Tensor) else value
    if longest < min(1.0, 0.999 * dt):
        warnings.warn(
            f"{name} = {longest:g} ms is shorter than the time step of {dt:g} ms. For a decay "
            "factor β, use LIF.from_decay(β) or a time constant of -dt / log(β); for seconds, "
            "multiply by 1000",
            stacklevel=2,
        )


def check(name: str, value: Any, allowed: Range | tuple[Any, ...]) -> None:
    """Raise unless `value` is in the range, or among the choices."""
    if not isinstance(allowed, Range):
        if value not in allowed:
            choices = ", ".join(map(repr, allowed))
            raise ValueError(f"unknown {name} {value!r}; use one of {choices}")
    elif isinstance(value, Tensor):
        if has_values(value) and not (admitted := allowed.admits(value)).all():
            raise ValueError(f"{name} must be {allowed.description}, got {value[~admitted][0]:g}")
    elif not isinstance(value, (int, float)) and not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    elif not allowed.admits(value):
        raise ValueError(f"{name} must be {allowed.description}, got {value}")


def check_count(name: str, value: int, least: int = 1) -> int:
    if torch.jit.is_tracing() and isinstance(value, Tensor):  # a size, as the tracer gives it
        return value
    if not isinstance(value, (Integral, torch.SymInt)) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return value


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, and while a graph is recorded, where nothing may be read."""
    recording = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not (recording or tensor.is_meta or is_fake(tensor))


def in_torch_compile() -> bool:
    """Inside `torch.compile`, as opposed to an export, whose graph must stand without us."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()
