"""What a neuron's methods do besides their own body, so that `step` can be the bare equation."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._checks import HALF_PRECISION
from .._private_api import named_layers
from ..backends import backend
from .call_context import context, within
from .custom_forward import goes_by_forward, rest_by_forward
from .migration_hints import is_built_in
from .state import State, checked_state
from .state_routing import carried

Method = TypeVar("Method", bound=Callable[..., Any])


def guard_methods(kind: type) -> None:
    guards = {"step": _guard_step, "initial_state": _guard_rest, "forward": _guard_forward}
    for name, guard in guards.items():
        method = inspect.getattr_static(kind, name)
        if inspect.isfunction(method) and getattr(method, "guarded", None) is not method:
            setattr(kind, name, _marked(functools.wraps(method)(guard(method))))


def _marked(method: Any) -> Any:
    method.guarded = method  # not True, which a user's decorator would copy to its own wrapper
    return method


def follows_step(forward: Method) -> Method:
    """Declares of a `forward` or `run` that it gives what the loop over `step` gives."""
    forward.follows_step = True  # type: ignore[attr-defined]
    return _marked(forward)


def _guard_forward(forward: Callable[..., Any]) -> Callable[..., Any]:
    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        with within(in_forward=(*context.in_forward, self)):
            return forward(self, *args, **kwargs)

    others = list(inspect.signature(forward).parameters.values())[2:]
    needs_more = any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in others)
    is_built_on_run = "run" in inspect.unwrap(forward).__code__.co_names
    guarded.comes_before_run = not (needs_more or is_built_on_run)  # type: ignore[attr-defined]
    return guarded


def _guard_rest(initial_state: Callable[..., State]) -> Callable[..., State]:
    def guarded(self: Any, *args: Any, **kwargs: Any) -> State:
        if args and isinstance(args[0], Tensor):
            args = _computable(self, args[0]), *args[1:]
        if args and type(self).initial_state is guarded and goes_by_forward(self, args[0], 0):
            return rest_by_forward(self, args[0])
        if (carrier := context.router) is None:
            return initial_state(self, *args, **kwargs)
        with within(router=None):
            return carrier.start_loop(self, initial_state(self, *args, **kwargs))

    return guarded


def _guard_step(step: Callable[..., Any]) -> Callable[..., Any]:
    parameters = list(inspect.signature(step).parameters.values())
    takes_none = len(parameters) > 2 and parameters[2].default is None
    names = [parameter.name for parameter in parameters[1:3]]

    def guarded(self: Any, *args: Any, **kwargs: Any) -> Any:
        args += tuple(kwargs.pop(name) for name in names[len(args) :] if name in kwargs)
        if not args or not isinstance(given := args[0], Tensor):
            return step(self, *args, **kwargs)
        dtype, state = given.dtype, args[1] if len(args) > 1 else None
        x = given if dtype is torch.float32 else _computable(self, given)
        if isinstance(state, Tensor) and is_built_in(self):
            raise TypeError(
                'the state is a dict, such as {"v": mem}; start from None, or from initial_state(x)'
            )
        if (
            len(args) < 3
            and not kwargs
            and type(self).step is guarded
            and goes_by_forward(self, x, 0)
        ):
            with backend("reference"):  # for one step, a kernel's launch would not pay
                output, state, _ = carried(self, self.forward, given[None], state, ())
            return output[0], state
        if state is None and not takes_none:
            state = self.initial_state(x)
        elif not x.is_meta and isinstance(state, Mapping) and x.dim() and not named_layers(self):
            _check_batch(self, x, state)
        if (carrier := context.router) is None:
            result = step(self, x, state, *args[2:], **kwargs)
        else:
            with within(router=None):
                result = step(self, x, state, *args[2:], **kwargs)
        if dtype in HALF_PRECISION and result[0].is_floating_point():
            result = result[0].to(dtype), *result[1:]
        if carrier is not None:
            carrier.stepped(self, state, *result[:2])
        if context.taps is not None and type(self).step is guarded:  # not for super().step
            context.taps.hear(self, x, *result[:2])
        return result

    return guarded


def _computable(neuron: Any, x: Tensor) -> Tensor:
    if x.dtype == torch.bool:
        return x.to(neuron._working_dtype(x))  # noqa: SLF001
    # Layers in half precision need their input so.
    if x.dtype in HALF_PRECISION and not any(p.dtype == x.dtype for p in neuron.parameters()):
        return x.float()
    return x


def _check_batch(neuron: Any, x: Tensor, state: Mapping[str, Any]) -> None:
    """State of another batch would broadcast. The full check is dear, so it needs a suspect."""
    value = next(iter(state.values())) if state else None
    if isinstance(value, Tensor) and value.dim() >= x.dim() and value.shape[0] != x.shape[0]:
        try:
            with within(router=None):
                checked_state(dict(state), neuron.initial_state(x))
        except ValueError as error:
            warnings.warn(str(error), stacklevel=3)
        except (NotImplementedError, TypeError):
            pass
