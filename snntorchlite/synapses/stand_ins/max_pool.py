"""`nn.MaxPool2d(2)` by a kernel that gives exactly torch's results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...backends import fall_back_on_failure, fallback_reporter
from ...saved_tensors.block import current_recorder
from .conditions import is_large, needs_torch_backward


def find_stand_in(layer: Any, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    if not is_large(x) or x.dtype != torch.float32 or min(x.shape[3:]) < 2 or layer.return_indices:
        return None
    is_two_by_two = (
        layer.kernel_size in (2, (2, 2))
        and layer.stride in (2, (2, 2))
        and layer.padding in (0, (0, 0))
        and layer.dilation in (1, (1, 1))
    )
    return partial(_max_pool, layer) if is_two_by_two else None


def _max_pool(layer: Any, x: Tensor) -> Tensor:
    report = fallback_reporter(layer)
    with fall_back_on_failure(report):
        channels_last = x.permute(0, 2, 3, 1)
        if channels_last.is_contiguous():
            return _pool(channels_last, layer.ceil_mode, report).permute(0, 3, 1, 2)
        one_channel_frames = x.flatten(0, 1).contiguous()[..., None]
        maxima = _pool(one_channel_frames, layer.ceil_mode, report)
        return maxima[..., 0].unflatten(0, x.shape[:2])
    return layer(x)


def _pool(maps: Tensor, ceil_mode: bool, report: Any) -> Tensor:
    maxima = _MaxPool.apply(maps, ceil_mode, report)
    if torch.is_grad_enabled() and (recorder := current_recorder()):
        recorder.note_recomputable(maxima, _MaxPool.apply, maps, ceil_mode, report)
    return maxima


class _MaxPool(torch.autograd.Function):
    """2 × 2 max pooling of contiguous [frames, H, W, C]."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, ceil_mode: bool, report: Any) -> Tensor:
        from ...kernels.events import max_pool  # loads numba

        maxima, choices = max_pool.pool(maps, ceil_mode)
        ctx.save_for_backward(choices)
        ctx.shape, ctx.report = maps.shape, report
        return maxima

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        from ...kernels.events import max_pool

        (choices,) = ctx.saved_tensors  # for each window, which of its four values was the maximum
        if not needs_torch_backward(grad):
            with fall_back_on_failure(ctx.report):
                return max_pool.unpool(grad, choices, ctx.shape), None, None
        _, height, width, _ = ctx.shape
        frames, rows, columns, channels = choices.shape
        is_chosen = choices[:, :, None, :, None] == torch.arange(4).view(2, 1, 2, 1)
        maps = torch.where(is_chosen, grad[:, :, None, :, None], 0)
        maps = maps.reshape(frames, 2 * rows, 2 * columns, channels)
        # If a side is odd, this adds the row or column that no window covers, or cuts one off.
        return (
            nn.functional.pad(maps, (0, 0, 0, width - 2 * columns, 0, height - 2 * rows)),
            None,
            None,
        )
