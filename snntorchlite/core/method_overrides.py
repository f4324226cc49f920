"""Telling which of a neuron's methods the user has overridden, and wrapping those methods."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

Method = TypeVar("Method", bound=Callable[..., Any])


def default_implementation(method: Method) -> Method:
    """Marks the library's own `forward` or `run`, which gives what the loop over `step` gives."""
    method.is_default = True  # type: ignore[attr-defined]
    _mark_as_wrapped(method)
    return method


def is_default(method: object) -> bool:
    return getattr(method, "is_default", False)


def has_custom_forward(module: nn.Module) -> bool:
    """True if calling the module may give something other than the loop over its `step`."""
    return not is_default(module.forward)


def overrides(module: nn.Module, base: type, name: str) -> bool:
    """True if the module's class, or the instance itself, replaces that method of `base`."""
    return getattr(type(module), name) is not getattr(base, name) or name in module.__dict__


def needs_wrapping(cls: type, name: str) -> bool:
    """False for a method that the class inherits from a base that has wrapped it already."""
    method = inspect.getattr_static(cls, name)
    return inspect.isfunction(method) and getattr(method, "outermost_wrapper", None) is not method


def wrap_method(cls: type, name: str, make_wrapper: Callable[[Any], Any]) -> None:
    """Replace the class's method by `make_wrapper(method)`, unless that has been done."""
    if needs_wrapping(cls, name):
        method = inspect.getattr_static(cls, name)
        wrapper = functools.wraps(method)(make_wrapper(method))
        _mark_as_wrapped(wrapper)
        setattr(cls, name, wrapper)


def _mark_as_wrapped(method: Any) -> None:
    # The mark is the method itself, since a user's decorator would copy a flag to its own wrapper.
    method.outermost_wrapper = method
