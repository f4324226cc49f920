"""A module's constants: checked when set, saved with it, and learned when given as parameters."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..._checks import (
    HALF_PRECISION,
    NUMBER,
    WHOLE,
    Range,
    Value,
    check,
    has_values,
    is_time_constant,
    warn_if_wrong_time_unit,
)
from ..._private_api import is_replica, stored_tensor
from ..migration_hints import advice_on, warn_if_unread
from .clamping import beside, implied_bounds, put_back
from .serialization import loaded_setting, round_whole_numbers, saved_setting


class ParameterModule(nn.Module):
    """A module with constants (tensors that broadcast) and settings (numbers and choices)."""

    _ordered: tuple[str, ...] = ()  # two constants, of which the first is never the greater
    _unbounded: frozenset[str] = frozenset()  # see `_keep_what_was_loaded`
    _is_loading = False

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[str, Range] = {}
        self._settings: dict[str, Range | tuple[Any, ...]] = {}

    def _add_parameter(self, name: str, value: Value | None, allowed: Range = NUMBER) -> None:
        """Hold `value` as a buffer or, if it is an `nn.Parameter`, learn it."""
        self._constants[name] = allowed
        setattr(self, name, value)

    def _add_setting(self, name: str, value: Any, allowed: Range | tuple[Any, ...]) -> None:
        """Hold a plain value. A choice is saved as its index, so new choices go last."""
        self._settings[name] = allowed
        setattr(self, name, value)

    def _check_assignment(self, name: str, value: Any) -> None:
        """Refuse, or warn of, a value that would not do what it seems to."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") and name not in self._known_names():
            return super().__setattr__(name, value)
        is_constant = name in self.__dict__.get("_constants", ())
        if is_constant and is_replica(self):  # DataParallel's copies of values that were checked
            (self._buffers if name in self._buffers else self._parameters)[name] = value
            return
        if not self._is_loading:
            self._check_assignment(name, value)
        if name in self.__dict__.get("_settings", ()):
            if isinstance(value, Tensor) and (value.dim() or value.requires_grad):
                raise TypeError(f"{name} is one plain number for the whole module, not a tensor")
            check(name, value, self._settings[name])
            value = float(value) if isinstance(self._settings[name], Range) else value
        elif is_constant:
            is_buffer = not (isinstance(value, nn.Parameter | None) or name in self._parameters)
            value = self._as_buffer(name, value) if is_buffer else value
            if is_buffer or isinstance(value, nn.Parameter):
                check(name, value, self._constants[name])
                if is_time_constant(self._constants[name]):
                    warn_if_wrong_time_unit(name, value, self.__dict__["dt"])
            if is_buffer:
                self.__dict__.pop(name, None)
                self.register_buffer(name, value)
                return
            self._buffers.pop(name, None)  # torch.export trips over a buffer that is None
        else:
            warn_if_unread(self, name, value, self._known_names)
        super().__setattr__(name, value)

    def _known_names(self) -> list[str]:
        return [*self.__dict__.get("_constants", ()), *self.__dict__.get("_settings", ())]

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
        try:
            value: Any = super().__getattr__(name)
        except AttributeError:
            if advice := advice_on(self, name):
                raise AttributeError(f"{type(self).__name__} has no `{name}`; {advice}") from None
            raise
        if name in self._parameters and name in self._constants and value is not None:
            within = self._within_bounds(name, value)
            return value if within is None else put_back(value, within)
        return value

    def _within_bounds(self, name: str, value: Tensor, *, stated: bool = True) -> Tensor | None:
        """A learned constant, clamped; None if it has no bounds."""
        allowed, within = self._constants[name], None
        if name not in self._unbounded:
            if name in self._ordered:
                is_upper = name == self._ordered[1]
                other = self._ordered[0 if is_upper else 1]
                # Where both are learned, the upper one gives way.
                limit = getattr(self, other, None) if is_upper else self._buffers.get(other)
                if isinstance(limit, Tensor):
                    within = beside(value.detach(), limit, is_upper)
            if allowed.learned is None and (bounds := implied_bounds(allowed)) is not None:
                within = (value.detach() if within is None else within).clamp(*bounds)
        if allowed.learned is not None and stated:
            unit = self.__dict__["dt"] if allowed.in_steps else 1
            low, high = allowed.learned
            within = (value.detach() if within is None else within).clamp(low * unit, high * unit)
        return within

    def _settle(self) -> None:
        """Bring every learned value back within its bounds."""
        for name in self._constants:
            if name in self._parameters:
                getattr(self, name)

    def _keep_what_was_loaded(self) -> None:
        """The first release held only the bounds that a range states; its files act as then."""
        self._unbounded = frozenset()
        for name, value in self._parameters.items():
            if name in self._constants and value is not None and has_values(value):
                within = self._within_bounds(name, value, stated=False)
                if within is not None and ((within - value).abs() > 1e-5 * (1 + value.abs())).any():
                    self._unbounded |= {name}
                    warnings.warn(
                        f"the saved {name} of {type(self).__name__} has drifted out of its bounds; "
                        "it is kept as it is, and no longer held within them",
                        stacklevel=2,
                    )

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__() | {"_unbounded": self._unbounded}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_unbounded" not in state:
            self._keep_what_was_loaded()

    def _replicate_for_data_parallel(self) -> Any:
        self._settle()
        return super()._replicate_for_data_parallel()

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
        self._settle()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, allowed in self._settings.items():
            value = getattr(self, name)
            number = value if isinstance(allowed, Range) else allowed.index(value)
            destination.update(saved_setting(f"{prefix}_{name}", number))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        missing_keys = args[2]
        whole = tuple(name for name, allowed in self._constants.items() if allowed == WHOLE)
        round_whole_numbers(self, state_dict, prefix, whole)
        self._settle()  # so that only what is loaded can be out of bounds
        self._is_loading = True
        try:
            for name, allowed in self._settings.items():
                if (key := f"{prefix}_{name}") not in state_dict:
                    missing_keys.append(key)
                else:
                    current = getattr(self, name)
                    setattr(self, name, loaded_setting(key, state_dict, allowed, current))
            super()._load_from_state_dict(state_dict, prefix, *args)
        finally:
            del self._is_loading
        self._keep_what_was_loaded()

    def extra_repr(self) -> str:
        shown = []
        for name in self._known_names():
            value = getattr(self, name)
            if isinstance(value, Tensor) and (value.dim() or not has_values(value)):
                shown.append(f"{name}=tensor{list(value.shape)}")
            elif isinstance(value, Tensor):
                shown.append(f"{name}={value.item():g}")
            elif value is not None:
                shown.append(f"{name}={value:g}" if type(value) is float else f"{name}={value!r}")
        return ", ".join(shown)


def shaped_constants(module: ParameterModule) -> Iterator[tuple[str, Tensor]]:
    """The constants that are more than one number."""
    for name in constant_names(module):
        if (value := stored_tensor(module, name)) is not None and value.dim():
            yield name, value


def constant_names(module: ParameterModule) -> list[str]:
    return list(module._constants)  # noqa: SLF001


def fixed_values(module: ParameterModule) -> list[Any] | None:
    """All its constants and settings as numbers; None if one is learned, shaped or on a GPU."""
    own = vars(module)
    if own["_parameters"] or own["_modules"]:
        return None
    values = [own[name] for name in own["_settings"]]
    for name, value in own["_buffers"].items():
        if type(value) is not Tensor or value.dim() or value.requires_grad or not value.is_cpu:
            return None
        values += name, value.dtype, value.item()
    return values
