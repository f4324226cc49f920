"""A module's constants: checked when set, saved with it, and learned when given as parameters."""

import math
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._torch_internals import in_transform, is_fake, stored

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


def check(name: str, value: Any, allowed: Range | tuple[Any, ...]) -> None:
    """Raise unless `value` is in the range, or among the choices."""
    if not isinstance(allowed, Range):
        if value not in allowed:
            choices = ", ".join(map(repr, allowed))
            raise ValueError(f"unknown {name} {value!r}; use one of {choices}")
    elif isinstance(value, Tensor):
        if has_values(value) and not (admitted := allowed.admits(value)).all():
            raise ValueError(f"{name} must be {allowed.description}, got {value[~admitted][0]:g}")
    elif not isinstance(value, int | float) and not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    elif not allowed.admits(value):
        raise ValueError(f"{name} must be {allowed.description}, got {value}")


def check_count(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, Integral | torch.SymInt) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    return value


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, and inside the compiler, where nothing can be read."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))


class Configured(nn.Module):
    """A module with constants (tensors that broadcast) and settings (numbers and choices)."""

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[str, Range] = {}
        self._settings: dict[str, Range | tuple[Any, ...]] = {}

    def _constant(self, name: str, value: Value | None, allowed: Range = NUMBER) -> None:
        """Hold `value` as a buffer or, if it is an `nn.Parameter`, learn it."""
        self._constants[name] = allowed
        setattr(self, name, value)

    def _setting(self, name: str, value: Any, allowed: Range | tuple[Any, ...]) -> None:
        """Hold a plain value. A choice is saved as its index, so new choices go last."""
        self._settings[name] = allowed
        setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_settings", ()):
            if isinstance(value, Tensor) and (value.dim() or value.requires_grad):
                raise TypeError(f"{name} is one plain number for the whole module, not a tensor")
            check(name, value, self._settings[name])
            value = float(value) if isinstance(self._settings[name], Range) else value
        elif name in self.__dict__.get("_constants", ()):
            if not (value is None or isinstance(value, nn.Parameter) or name in self._parameters):
                value = self._as_buffer(name, value)
                check(name, value, self._constants[name])
                self.__dict__.pop(name, None)
                self.register_buffer(name, value)
                return
            if isinstance(value, nn.Parameter):
                check(name, value, self._constants[name])
            self._buffers.pop(name, None)  # torch.export trips over a buffer that is None
        super().__setattr__(name, value)

    def _as_buffer(self, name: str, value: Any) -> Tensor:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value if value.requires_grad else value.clone()
        like = self._buffers.get(name)
        dtype, device = (
            (torch.get_default_dtype(), None) if like is None else (like.dtype, like.device)
        )
        try:
            return torch.as_tensor(value, dtype=dtype, device=device).clone()
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from None

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        if name in self._parameters and name in self._constants and value is not None:
            _, _, bounds, in_steps = self._constants[name]
            if bounds is not None:
                unit = self.__dict__["dt"] if in_steps else 1
                return _kept_within(value, bounds[0] * unit, bounds[1] * unit)  # type: ignore[arg-type]
        return value

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, but not below float32: in half precision 0.999 is 1."""

        def at_least_single(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            narrowed = moved.dtype in HALF_PRECISION and moved.dtype != tensor.dtype
            return tensor.to(moved.device, torch.float32) if narrowed else moved

        for child in self.children() if recurse else ():
            child._apply(fn)  # noqa: SLF001
        return super()._apply(at_least_single, recurse=False)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name in self._constants:
            getattr(self, name)  # brings a learned value back into its range
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, allowed in self._settings.items():
            value = getattr(self, name)
            number = value if isinstance(allowed, Range) else allowed.index(value)
            destination[f"{prefix}_{name}"] = torch.tensor(
                number, dtype=torch.float64, device="cpu"
            )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        missing_keys = args[2]
        for name, allowed in self._settings.items():
            if (saved := state_dict.pop(f"{prefix}_{name}", None)) is None:
                missing_keys.append(f"{prefix}_{name}")
            else:
                setattr(
                    self, name, saved.item() if isinstance(allowed, Range) else allowed[int(saved)]
                )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        shown = []
        for name in (*self._constants, *self._settings):
            value = getattr(self, name)
            if isinstance(value, Tensor) and (value.dim() or not has_values(value)):
                shown.append(f"{name}=tensor{list(value.shape)}")
            elif isinstance(value, Tensor | float):
                shown.append(f"{name}={value:g}")
            elif value is not None:
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


def shaped_constants(module: Configured) -> Iterator[tuple[str, Tensor]]:
    """The constants that are more than one number."""
    for name in module._constants:  # noqa: SLF001
        if (value := stored(module, name)) is not None and value.dim():
            yield name, value


def _kept_within(value: Tensor, *bounds: float) -> Tensor:
    """Put a learned value back on its bound, from where its gradient can move it in again."""
    if (
        torch.compiler.is_compiling() or not isinstance(value, nn.Parameter) or in_transform()
    ):  # these need code without side effects
        return value.detach().clamp(*bounds) + (value - value.detach())
    value.data.clamp_(*bounds)
    return value
