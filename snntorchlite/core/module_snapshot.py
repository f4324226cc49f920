"""A record of modules as they are, by which a later call can tell that nothing has changed.

What is derived from a module, such as a kernel or a table, may be reused while that holds. The
check compares values, so it notices a write through `.data` or numpy, as no version counter does.

The record is a copy of each module's `__dict__`, so that one comparison of dicts checks it all in
a few microseconds. Where `==` would be too lenient, or a reference would keep a module alive, the
copy holds one of the matchers below in place of the value.
"""

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._modification_checks import has_unmodified_class
from .._private_api import CALL_HOOK_NAMES
from . import surrogate

_IMMUTABLE_TYPES = (int, float, str, type(None), np.generic)
_PLAIN_TENSOR_TYPES = (Tensor, nn.Parameter)
_SURROGATE_CLASSES = [getattr(surrogate, name) for name in surrogate.__all__]
_ORIGINAL_SLOPES = {cls: cls.__call__ for cls in _SURROGATE_CLASSES}
# Attributes of torch's and of ours that hold no value for a `step`.
_BOOKKEEPING = {
    *vars(nn.Module()),
    "_constants",
    "_settings",
    "_unbounded",
    "_long_settings",
    "_forward_guess",
}


class Snapshot:
    """The attributes, children, hooks and classes of some modules, but not their `training` flags.

    Of a tensor that is learned or has several values, it records only the shape, dtype and device,
    unless it is made `with_all_values`. Of an object such as a list or a function, it records only
    that the attribute exists.
    """

    def __init__(self, modules: Sequence[nn.Module], with_all_values: bool = False) -> None:
        self._modules = [weakref.ref(module) for module in modules]
        self._module_classes = [type(module) for module in modules]
        self._attributes = [_record_attributes(module, with_all_values) for module in modules]
        classes = {base for cls in self._module_classes for base in cls.__mro__}
        classes |= {type(module.surrogate) for module in modules if "surrogate" in vars(module)}
        self._namespaces = [vars(cls) for cls in classes - {nn.Module, object}]
        self._class_attributes = [_record_class(namespace) for namespace in self._namespaces]

    def is_current(self) -> bool:
        modules = [reference() for reference in self._modules]
        try:
            return (
                self._module_classes == list(map(type, modules))
                and self._attributes == list(map(vars, modules))
                and self._class_attributes == self._namespaces
            )
        except (RuntimeError, ValueError):  # a single value has become an array
            return False


def is_pure(module: nn.Module) -> bool:
    """True if the module's `step` reads nothing that a snapshot with all values misses."""
    return has_unmodified_class(module) and holds_plain_values(module)


def holds_plain_values(module: nn.Module) -> bool:
    """False if the module holds an object that could change unnoticed, such as a list."""
    values = _own_values(module).values()
    return all(_is_immutable(value) or type(value) in _PLAIN_TENSOR_TYPES for value in values)


def varying_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The module's own tensors whose values a snapshot leaves out by default."""
    return {
        name: value
        for name, value in _own_values(module).items()
        if isinstance(value, Tensor) and not _is_fixed_number(value)
    }


def _own_values(module: nn.Module) -> dict[str, Any]:
    attributes = vars(module)
    values = {name: value for name, value in attributes.items() if name not in _BOOKKEEPING}
    return values | attributes["_buffers"] | attributes["_parameters"]


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    # A user's own surrogate could read anything, so only the library's are known to be pure.
    if type(value) in _ORIGINAL_SLOPES:
        is_original = type(value).__call__ is _ORIGINAL_SLOPES[type(value)]
        return is_original and all(map(_is_immutable, vars(value).values()))
    return isinstance(value, _IMMUTABLE_TYPES)


def _is_fixed_number(tensor: Tensor) -> bool:
    is_plain = type(tensor) in _PLAIN_TENSOR_TYPES
    return is_plain and tensor.is_cpu and not (tensor.dim() or tensor.requires_grad)


def _record_attributes(module: nn.Module, with_all_values: bool) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, value in vars(module).items():
        if name in ("_buffers", "_parameters"):
            record[name] = {
                key: _matcher_for(tensor, with_all_values) for key, tensor in value.items()
            }
        elif name == "_modules":
            record[name] = _SameChildren(value) if value else {}
        elif name in ("training", "_forward_guess"):
            record[name] = _ANYTHING
        elif name in _BOOKKEEPING:
            record[name] = dict.fromkeys(value, _ANYTHING) if name in CALL_HOOK_NAMES else value
        else:
            record[name] = _matcher_for(value, with_all_values)
    return record


def _record_class(namespace: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: _matcher_for(value, with_all_values=True) if isinstance(value, Tensor) else value
        for name, value in namespace.items()
    }


def _matcher_for(value: Any, with_all_values: bool) -> object:
    if isinstance(value, float):
        return _SameFloat(value)
    if not isinstance(value, Tensor):
        return value if _is_immutable(value) else _ANYTHING
    if _is_fixed_number(value):
        return _SameNumber(value)
    return _SameValues(value) if with_all_values else _SameKindOfTensor(value)


class _Anything:
    def __eq__(self, other: object) -> bool:
        return True


_ANYTHING = _Anything()


class _SameFloat:
    """A float also equals a tensor, which may need a gradient."""

    def __init__(self, value: float) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, float) and other == self.value


class _SameNumber:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.dtype, self.value = tensor, tensor.dtype, tensor.item()

    def __eq__(self, other: Any) -> bool:
        return (
            other is self.tensor
            and other.item() == self.value
            and other.dtype is self.dtype
            and not other.requires_grad
        )


class _SameKindOfTensor:
    def __init__(self, tensor: Tensor) -> None:
        self.kind = _kind_of(tensor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tensor) and _kind_of(other) == self.kind


class _SameValues(_SameKindOfTensor):
    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor)
        self.copy = tensor.detach().clone()

    def __eq__(self, other: Any) -> bool:
        return super().__eq__(other) and torch.equal(other, self.copy)


def _kind_of(tensor: Tensor) -> tuple[Any, ...]:
    return type(tensor), tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad


class _SameChildren:
    """The same names in the same order. An id is safe for a child that the snapshot includes."""

    def __init__(self, children: dict[str, Any]) -> None:
        self.names_and_ids = [*children, *map(id, children.values())]

    def __eq__(self, other: Any) -> bool:
        return [*other, *map(id, other.values())] == self.names_and_ids
