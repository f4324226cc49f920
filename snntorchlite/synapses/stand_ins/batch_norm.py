"""`nn.BatchNorm2d` with its large results in the memory pool.

The arithmetic is torch's. On new memory, the page faults take several times as long as that does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import memory_pool
from ...saved_tensors.block import current_recorder
from .conditions import is_large, needs_torch_backward


def find_stand_in(layer: Any, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    if not (is_large(x) and x.dtype == torch.float32 and x.permute(0, 1, 3, 4, 2).is_contiguous()):
        return None
    if not layer.track_running_stats or layer.momentum is None or not layer.eps > 0:
        return None
    for tensor in (layer.weight, layer.bias, layer.running_mean, layer.running_var):
        if tensor is None or (tensor.shape, tensor.dtype) != (x.shape[2:3], x.dtype):
            return None
        if not tensor.is_cpu:
            return None
    return partial(_normalise, layer) if x.numel() > x.shape[2] else None


def _normalise(layer: Any, x: Tensor) -> Tensor:
    if layer.training and layer.num_batches_tracked is not None:
        layer.num_batches_tracked.add_(1)
    inputs = x.permute(0, 2, 3, 1), layer.weight, layer.bias
    options = layer.running_mean, layer.running_var, layer.training, layer.momentum, layer.eps
    maps = _BatchNorm.apply(*inputs, options)
    if torch.is_grad_enabled() and (recorder := current_recorder()):
        recorder.note_recomputable(maps, _batch_norm, *inputs, options)
    return maps.permute(0, 3, 1, 2)


def _batch_norm(maps: Tensor, weight: Tensor, bias: Tensor, options: Any) -> tuple[Tensor, ...]:
    """Return the output, the batch's mean and its inverse standard deviation."""
    output = memory_pool.empty(maps.shape, maps.dtype)
    mean, inverse_std = weight.new_empty(0), weight.new_empty(0)
    results = output.permute(0, 3, 1, 2), mean, inverse_std
    torch.native_batch_norm(maps.permute(0, 3, 1, 2), weight, bias, *options, out=results)
    return output, mean, inverse_std


class _BatchNorm(torch.autograd.Function):
    """Batch norm of contiguous [frames, H, W, C]."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, weight: Tensor, bias: Tensor, options: Any) -> Tensor:
        output, mean, inverse_std = _batch_norm(maps, weight, bias, options)
        *running, ctx.training, _, ctx.eps = options
        ctx.save_for_backward(maps, weight, *running, mean, inverse_std)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        maps, weight, *running, mean, inverse_std = ctx.saved_tensors
        is_ours = ctx.training and ctx.needs_input_grad[0] and not needs_torch_backward(grad)
        grad_x, grad_weight, grad_bias = torch.ops.aten.native_batch_norm_backward(
            grad.contiguous().permute(0, 3, 1, 2),
            maps.permute(0, 3, 1, 2),
            weight,
            *running,
            mean,
            inverse_std,
            ctx.training,
            ctx.eps,
            [ctx.needs_input_grad[0] and not is_ours, True, True],
        )
        if not is_ours:
            grad_maps = None if grad_x is None else grad_x.permute(0, 2, 3, 1)
            return grad_maps, grad_weight, grad_bias, None

        # With z = (x − mean) / std, the gradient is weight / std · (g − mean(g) − z · mean(g z)).
        pixels = maps.numel() // len(weight)
        scale = weight * inverse_std
        slope = -scale * inverse_std * grad_weight / pixels
        offset = -scale * grad_bias / pixels - slope * mean
        grad_maps = memory_pool.empty(maps.shape, maps.dtype)
        torch.addcmul(offset, maps, slope, out=grad_maps).addcmul_(grad, scale)
        return grad_maps, grad_weight, grad_bias, None
