"""A built-in neuron's call from rest, with no trace, while all that its step can read is the same.

That is known only of the library's own classes and surrogates, with constants that are single fixed
numbers. Their values, the settings and the classes' methods are compared on every call.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._checks import has_values
from ..backends import on_cpu_route, selected_backend
from ..kernels.fused import why_unfusable
from . import surrogate
from .call_context import context
from .migration_hints import is_as_shipped
from .parameters.module import fixed_values

Call = Callable[..., Tensor]

_SLOPES = {vars(surrogate)[name]: vars(surrogate)[name].__call__ for name in surrogate.__all__}
_MOST_SHAPES = 16


class _Memory(NamedTuple):
    values: Any
    calls: dict[Any, Call | None]


_memories: WeakKeyDictionary[object, _Memory] = WeakKeyDictionary()


def remembered(
    neuron: Any, x: Any, bind: Callable[..., Call | None], coupling: str | None = None
) -> Call | None:
    """What `bind(neuron, x, coupling)` gave for input like x, if that is still right."""
    if type(x) is not Tensor or not (has_values(x) and is_as_shipped(neuron)):
        return None
    if not (on_cpu_route(x) and x.dim() and x.numel() and x.is_contiguous()):
        return None
    if context.taps is not None or selected_backend() == "reference" or why_unfusable(x):
        return None
    if (
        _SLOPES.get(kind := type(neuron.surrogate)) is not kind.__call__
        or (fixed := fixed_values(neuron)) is None
    ):
        return None
    values, memory = (
        (fixed, kind, *vars(neuron.surrogate).values(), *vars(neuron)),
        _memories.get(neuron),
    )
    if memory is None or memory.values != values:
        memory = _memories[neuron] = _Memory(values, {})
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    if (key := (x.shape[1:], x.dtype, modes, coupling)) not in memory.calls:
        if len(memory.calls) == _MOST_SHAPES:
            memory.calls.clear()
        has_own_method = any(callable(getattr(type(neuron), name, None)) for name in vars(neuron))
        call = memory.calls[key] = None if has_own_method else bind(neuron, x, coupling)
        return call
    return memory.calls.get(key)
