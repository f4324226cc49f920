"""Keeping a learned neuron parameter within the range that is allowed for it."""

import math

import torch
from torch import Tensor, nn

from ..._checks import NON_NEGATIVE, POSITIVE, WHOLE, Range
from ..._private_api import in_func_transform, is_exporting, is_fake

_LOWEST_VALUES = {POSITIVE.description: 1e-9, NON_NEGATIVE.description: 0.0, WHOLE.description: 0.0}


def implied_bounds(allowed: Range) -> tuple[float, float] | None:
    """The bounds for a learned value, where its range states none of its own."""
    lowest = _LOWEST_VALUES.get(allowed.description)
    return None if lowest is None else (lowest, math.inf)


def clamp_against(value: Tensor, limit: Tensor, keep_above: bool) -> Tensor:
    """Move `value` as little as puts it above, or below, all of `limit` that it broadcasts with."""
    limit = limit.detach().to(value.dtype)
    if limit.dim():
        limit = limit.expand(torch.broadcast_shapes(value.shape, limit.shape))
        value_sizes = (1,) * (limit.dim() - value.dim()) + tuple(value.shape)
        broadcast_dims = [dim for dim, size in enumerate(value_sizes) if size == 1]
        if broadcast_dims:
            strictest = torch.amax if keep_above else torch.amin
            limit = strictest(limit, broadcast_dims, keepdim=True)
        limit = limit.reshape(value.shape)
    return torch.maximum(value, limit) if keep_above else torch.minimum(value, limit)


def project_parameter(parameter: Tensor, clamped: Tensor) -> Tensor:
    """A tensor with the values of `clamped` and the gradient of `parameter`.

    Where possible the parameter itself is overwritten, so that one which an optimiser has pushed
    past its bound can move back in at the next step.
    """
    is_writable = isinstance(parameter, nn.Parameter) and not in_func_transform()
    if torch.compiler.is_compiling():
        if is_writable and not is_exporting():
            clamped = torch.ops.snntorchlite.project_parameter(parameter.detach(), clamped)
    elif is_writable and not (torch.jit.is_tracing() or is_fake(parameter)):
        parameter.data.copy_(clamped)
        return parameter
    return clamped + (parameter - parameter.detach())


def _overwrite(parameter: Tensor, clamped: Tensor) -> Tensor:
    parameter.data.copy_(clamped)
    return clamped.clone()


# The operator hides the write from torch.compile. If it saw the write, a second forward pass would
# invalidate the autograd graph of the first.
_OPERATOR = "snntorchlite::project_parameter"
torch.library.define(_OPERATOR, "(Tensor parameter, Tensor clamped) -> Tensor")
torch.library.impl(_OPERATOR, "default", _overwrite)
torch.library.register_fake(_OPERATOR, lambda parameter, clamped: clamped.clone())
