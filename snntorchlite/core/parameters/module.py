"""The base class that checks, clamps and saves a module's neuron parameters and settings."""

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
    warn_if_wrong_time_unit,
)
from ..._private_api import hidden_from_function_modes, is_replica, stored_tensor
from ...backends import on_cpu_route
from ..migration_hints import hint_for_missing_attribute, warn_if_unused_attribute
from .clamping import clamp_against, implied_bounds, project_parameter
from .serialization import has_many_digits, pop_setting, round_whole_numbers, save_setting


class ParameterModule(nn.Module):
    """A module whose values are checked whenever they are assigned, and saved in its state_dict.

    A neuron parameter, such as `tau_mem`, is a tensor that broadcasts over the neurons. It is a
    buffer, unless the user passes an `nn.Parameter`; it is then learned, and clamped to its range
    whenever it is read. A setting, such as `dt` or `method`, is one plain value for the module.
    """

    # The names of two neuron parameters, of which the first may never exceed the second.
    _ordered_pair: tuple[str, ...] = ()
    # Learned parameters that are no longer clamped; see `_exempt_loaded_values`.
    _unbounded: frozenset[str] = frozenset()
    # Settings that the state_dict holds with extra digits; see `serialization`.
    _long_settings: frozenset[str] = frozenset()
    _is_loading = False

    def __init__(self) -> None:
        super().__init__()
        # What each neuron parameter and each setting may be. Saved modules hold these two names.
        self._constants: dict[str, Range] = {}
        self._settings: dict[str, Range | tuple[Any, ...]] = {}

    def _add_parameter(self, name: str, value: Value | None, allowed: Range = NUMBER) -> None:
        self._constants[name] = allowed
        setattr(self, name, value)

    def _add_setting(self, name: str, value: Any, allowed: Range | tuple[Any, ...]) -> None:
        """A choice is saved as its index, so new choices must go last."""
        self._settings[name] = allowed
        setattr(self, name, value)
        if has_many_digits(getattr(self, name)):
            self._long_settings |= {name}

    def _known_names(self) -> list[str]:
        return [*self.__dict__.get("_constants", ()), *self.__dict__.get("_settings", ())]

    # Assignment

    def _check_assignment(self, name: str, value: Any) -> None:
        """Subclasses raise or warn here for a value that would not do what it seems to."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") and name not in self._known_names():
            super().__setattr__(name, value)
            return
        is_neuron_parameter = name in self.__dict__.get("_constants", ())
        if is_neuron_parameter and is_replica(self):  # DataParallel copies values that were checked
            store = self._buffers if name in self._buffers else self._parameters
            store[name] = value
            return
        if not self._is_loading:
            self._check_assignment(name, value)
        if name in self.__dict__.get("_settings", ()):
            self._assign_setting(name, value)
        elif is_neuron_parameter:
            self._assign_neuron_parameter(name, value)
        else:
            warn_if_unused_attribute(self, name, value, self._known_names)
            super().__setattr__(name, value)

    def _assign_setting(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and (value.dim() or value.requires_grad):
            raise TypeError(f"{name} must be one plain number for the whole module, not a tensor")
        allowed = self._settings[name]
        check(name, value, allowed)
        if isinstance(allowed, Range):
            value = float(value)
        super().__setattr__(name, value)

    def _assign_neuron_parameter(self, name: str, value: Any) -> None:
        if value is None or isinstance(value, nn.Parameter) or name in self._parameters:
            if isinstance(value, nn.Parameter):
                self._check_range(name, value)
            self._buffers.pop(name, None)  # torch.export fails on a buffer that is None
            super().__setattr__(name, value)
        else:
            buffer = self._to_buffer(name, value)
            self._check_range(name, buffer)
            self.__dict__.pop(name, None)
            self.register_buffer(name, buffer)

    def _check_range(self, name: str, value: Tensor) -> None:
        allowed = self._constants[name]
        check(name, value, allowed)
        if allowed.is_time_constant:
            warn_if_wrong_time_unit(name, value, self.__dict__["dt"])

    def _to_buffer(self, name: str, value: Any) -> Tensor:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value if value.requires_grad else value.clone()
        old = self._buffers.get(name)
        dtype = torch.get_default_dtype() if old is None else old.dtype
        device = None if old is None else old.device
        if isinstance(value, int | float):  # no copy from the host, which a CUDA graph forbids
            return torch.ones((), dtype=dtype, device=device) * float(value)
        try:
            return torch.as_tensor(value, dtype=dtype, device=device).clone()
        except (TypeError, ValueError):
            raise TypeError(f"{name} must be a number or a tensor, got {value!r}") from None

    # Clamping learned parameters

    def __getattr__(self, name: str) -> Any:
        buffers = self.__dict__.get("_buffers")
        if buffers is not None and name in buffers:  # the usual case, which every step meets
            return buffers[name]
        try:
            value: Any = super().__getattr__(name)
        except AttributeError:
            hint = hint_for_missing_attribute(self, name)
            if hint:
                raise AttributeError(f"{type(self).__name__} has no `{name}`; {hint}") from None
            raise
        if name not in self._parameters or name not in self._constants or value is None:
            return value
        if torch.compiler.is_compiling() or type(value) is not nn.Parameter:
            return self._project(name, value)
        with hidden_from_function_modes():  # to a tracer, this is only a read of the parameter
            return value if self._is_within_bounds(name, value) else self._project(name, value)

    def _is_within_bounds(self, name: str, value: Tensor) -> bool:
        """A quick test for the usual case of one number on the CPU. False means "not known"."""
        if (
            value.dim()
            or name in self._ordered_pair
            or not (on_cpu_route(value) and has_values(value))
        ):
            return False
        bounds = self._bounds(name)
        return bounds is None or bounds[0] <= value.item() <= bounds[1]

    def _project(self, name: str, value: Tensor) -> Tensor:
        clamped = self._clamp_parameter(name, value)
        return value if clamped is None else project_parameter(value, clamped)

    def _clamp_parameter(
        self, name: str, value: Tensor, *, implied_only: bool = False
    ) -> Tensor | None:
        """A learned parameter's values within its bounds, or None if it has no bounds.

        Its `Range` may state bounds. Others are implied by the ordered pair, and by a range such as
        "positive".
        """
        clamped = None if name in self._unbounded else self._clamp_to_order(name, value)
        bounds = self._bounds(name, implied_only)
        if bounds is None:
            return clamped
        return (value.detach() if clamped is None else clamped).clamp(*bounds)

    def _bounds(self, name: str, implied_only: bool = False) -> tuple[float, float] | None:
        allowed = self._constants[name]
        if allowed.learned is None:
            return None if name in self._unbounded else implied_bounds(allowed)
        if implied_only:
            return None
        unit = self.__dict__["dt"] if allowed.is_time_constant else 1
        return allowed.learned[0] * unit, allowed.learned[1] * unit

    def _clamp_to_order(self, name: str, value: Tensor) -> Tensor | None:
        if name not in self._ordered_pair:
            return None
        lower, upper = self._ordered_pair
        # Where both are learned, only the upper one is moved.
        limit = getattr(self, lower, None) if name == upper else self._buffers.get(upper)
        if not isinstance(limit, Tensor):
            return None
        return clamp_against(value.detach(), limit, keep_above=name == upper)

    def _project_all_parameters(self) -> None:
        for name in self._constants:
            if name in self._parameters:
                getattr(self, name)  # reading a learned parameter clamps it in place

    def _exempt_loaded_values(self) -> None:
        """The first release did not apply the implied bounds. Its files must behave as they did."""
        self._unbounded = frozenset()
        for name, value in self._parameters.items():
            if name not in self._constants or value is None or not has_values(value):
                continue
            clamped = self._clamp_parameter(name, value, implied_only=True)
            if clamped is not None and ((clamped - value).abs() > 1e-5 * (1 + value.abs())).any():
                self._unbounded |= {name}
                warnings.warn(
                    f"the saved {name} of {type(self).__name__} is outside its allowed range; it "
                    "is kept as it is, and will not be clamped in further training",
                    stacklevel=2,
                )

    # Copying, moving, saving and loading

    def __getstate__(self) -> dict[str, Any]:
        self._project_all_parameters()
        return super().__getstate__() | {"_unbounded": self._unbounded}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_unbounded" not in state:  # saved by the first release
            self._exempt_loaded_values()

    def _replicate_for_data_parallel(self) -> Any:
        self._project_all_parameters()
        return super()._replicate_for_data_parallel()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, but stay in float32 at least: in half precision, 0.999 rounds to 1."""

        def at_least_float32(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            lost_precision = moved.dtype in HALF_PRECISION and moved.dtype != tensor.dtype
            return tensor.to(moved.device, torch.float32) if lost_precision else moved

        if recurse:
            for child in self.children():
                child._apply(fn)  # noqa: SLF001
        return super()._apply(at_least_float32, recurse=False)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._project_all_parameters()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        metadata = getattr(destination, "_metadata", {}).get(prefix.removesuffix("."), {})
        for name, allowed in self._settings.items():
            value = getattr(self, name)
            number = value if isinstance(allowed, Range) else allowed.index(value)
            destination.update(
                save_setting(f"{prefix}_{name}", number, with_terms=name in self._long_settings)
            )
            if has_many_digits(number):
                metadata.setdefault("settings", {})[name] = number

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        metadata, _, missing_keys, *_ = args
        whole_numbers = tuple(name for name, allowed in self._constants.items() if allowed == WHOLE)
        round_whole_numbers(self, state_dict, prefix, whole_numbers)
        self._project_all_parameters()  # so that only what is loaded can be out of bounds
        self._is_loading = True
        try:
            for name, allowed in self._settings.items():
                key = f"{prefix}_{name}"
                if key in state_dict:
                    exact = metadata.get("settings", {}).get(name)
                    value = pop_setting(key, state_dict, allowed, getattr(self, name), exact)
                    setattr(self, name, value)
                else:
                    missing_keys.append(key)
            super()._load_from_state_dict(state_dict, prefix, *args)
        finally:
            del self._is_loading
        self._exempt_loaded_values()

    def extra_repr(self) -> str:
        values = {name: getattr(self, name) for name in self._known_names()}
        return ", ".join(f"{name}={_describe(v)}" for name, v in values.items() if v is not None)


def _describe(value: Any) -> str:
    if not isinstance(value, Tensor):
        return f"{value:g}" if type(value) is float else repr(value)
    if value.dim() or not has_values(value):
        return f"tensor{list(value.shape)}"
    return f"{value.item():g}"


def neuron_parameter_names(module: ParameterModule) -> list[str]:
    return list(module._constants)  # noqa: SLF001


def per_neuron_parameters(module: ParameterModule) -> Iterator[tuple[str, Tensor]]:
    """The neuron parameters that are more than one number, with their names."""
    for name in neuron_parameter_names(module):
        value = stored_tensor(module, name)
        if value is not None and value.dim():
            yield name, value
