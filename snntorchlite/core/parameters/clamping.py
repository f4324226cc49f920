"""Keeping a learned constant among the values that a fixed one may have."""

import math

import torch
from torch import Tensor, nn

from ..._checks import NON_NEGATIVE, POSITIVE, WHOLE, Range
from ..._private_api import in_func_transform, is_exporting, is_fake

_LOWEST = {POSITIVE.description: 1e-9, NON_NEGATIVE.description: 0.0, WHOLE.description: 0.0}


def implied_bounds(allowed: Range) -> tuple[float, float] | None:
    """Those of a range that states none for learned values."""
    lowest = _LOWEST.get(allowed.description)
    return None if lowest is None else (lowest, math.inf)


def beside(value: Tensor, other: Tensor, above: bool) -> Tensor:
    """`value`, moved as little as puts it above or below all of `other` that it meets."""
    other = other.detach().to(value.dtype)
    if other.dim():
        other = other.expand(torch.broadcast_shapes(value.shape, other.shape))
        sizes = (1,) * (other.dim() - value.dim()) + tuple(value.shape)
        if shared := [dim for dim, size in enumerate(sizes) if size == 1]:
            other = (other.amax if above else other.amin)(shared, keepdim=True)
        other = other.reshape(value.shape)
    return torch.maximum(value, other) if above else torch.minimum(value, other)


def put_back(value: Tensor, within: Tensor) -> Tensor:
    """`value` on its bound, from where its gradient can move it in again."""
    is_own = isinstance(value, nn.Parameter) and not in_func_transform()
    if torch.compiler.is_compiling():
        if is_own and not is_exporting():
            within = torch.ops.snntorchlite.put_back(value.detach(), within)
    elif is_own and not (torch.jit.is_tracing() or is_fake(value)):
        value.data.copy_(within)
        return value
    return within + (value - value.detach())


def _put_back_unseen(value: Tensor, within: Tensor) -> Tensor:
    """The compiler must not see the write, or a second call would void the first one's graph."""
    value.data.copy_(within)
    return within.clone()


torch.library.define("snntorchlite::put_back", "(Tensor value, Tensor within) -> Tensor")
torch.library.impl("snntorchlite::put_back", "default", _put_back_unseen)
torch.library.register_fake("snntorchlite::put_back", lambda value, within: within.clone())
