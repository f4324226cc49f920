"""Whether a fast path may stand in for a module's own code without anyone noticing."""

from collections.abc import Collection

from torch import nn

from ._private_api import has_hooks


def is_unmodified(
    module: nn.Module,
    classes: Collection[type] | None = None,
    allowed_hook: type | tuple[()] = (),
) -> bool:
    """True if calling the module runs its class's code and nothing else.

    That is so if no hook observes it, whether its own or a global one, and if no method has been
    replaced on the instance.

    Args:
        module: the layer that a fast path would replace.
        classes: if given, the module's class must be one of these, and not a subclass.
        allowed_hook: a class of forward pre-hook that the fast path takes into account.
    """
    if classes is not None and type(module) not in classes:
        return False
    return not has_hooks(module, allowed_hook) and not has_replaced_method(module)


def has_replaced_method(module: nn.Module) -> bool:
    """True after an assignment such as `module.forward = ...`."""
    for name, value in module.__dict__.items():
        if callable(value) and callable(getattr(type(module), name, None)):
            return True
    return False
