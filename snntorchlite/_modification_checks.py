"""Whether a fast path may stand in for a module's own code without anyone noticing."""

import operator
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from ._private_api import has_hooks

_METHODS_OF_A_CALL = ("forward", "_conv_forward", "run", "step", "initial_state", "spike")
# For each remembered class: the attributes of it and of each base, and their values at that time.
_class_snapshots: dict[type, list[tuple[Mapping[str, Any], tuple[Any, ...]]]] = {}


def is_unmodified(
    module: nn.Module,
    classes: Collection[type] | None = None,
    allowed_hook: type | tuple[()] = (),
) -> bool:
    """True if calling the module runs its class's code and nothing else.

    That is so if no hook observes it, whether its own or a global one, and if no method has been
    replaced on the instance, as by `module.forward = ...`.

    Args:
        module: the layer that a fast path would replace.
        classes: if given, the module's class must be one of these, and not a subclass.
        allowed_hook: a class of forward pre-hook that the fast path takes into account.
    """
    if classes is not None and type(module) not in classes:
        return False
    for name in _METHODS_OF_A_CALL:
        if name in module.__dict__:
            return False
    return not has_hooks(module, allowed_hook)


def remember_class(cls: type) -> None:
    """Note how the class is defined now, for `has_unmodified_class`."""
    bases = [base for base in cls.__mro__ if base not in (nn.Module, object)]
    _class_snapshots[cls] = [(vars(base), tuple(vars(base).values())) for base in bases]


def has_unmodified_class(module: nn.Module) -> bool:
    """True if the module's class was remembered, and has not been patched since."""
    snapshot = _class_snapshots.get(type(module))
    if snapshot is None:
        return False
    for attributes, originals in snapshot:
        if len(attributes) < len(originals):
            return False
        if not all(map(operator.is_, attributes.values(), originals)):
            return False
        if len(attributes) > len(originals):
            # Python adds a few entries of its own, such as pickle's `__slotnames__`.
            added = list(attributes.items())[len(originals) :]
            if any(callable(value) or not name.startswith("__") for name, value in added):
                return False
    return True
