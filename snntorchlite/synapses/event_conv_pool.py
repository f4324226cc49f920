"""Conv2d and MaxPool2d on our own CPU kernels, where those are faster."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._private_api import has_hooks, has_storage, in_forward_mode_ad, in_func_transform
from ..backends import fall_back_on_failure, fallback_reporter, on_cpu_route, selected_backend

_LEAST = 1 << 18  # input elements; fewer are not worth compiling a kernel for
_MOST_WEIGHTS = 1 << 17  # which stay in the second-level cache
_DENSEST = 0.2  # the share of non-zero input above which torch's convolution is faster
_SAMPLED_FRAMES = 32
_FEWEST_GATHERED = 32  # channels, in and out

# An attribute of a converted Conv2d. Its sums then have one order for input of any size.
TAKES_SPIKES = "takes_spikes"


def faster_form(layer: nn.Module, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    """What may stand for the layer on the frames of x [T, batch, C, H, W]; in any layout."""
    if type(layer) not in (nn.Conv2d, nn.MaxPool2d) or type(x) is not Tensor or x.dim() != 5:
        return None
    is_fed_spikes = vars(layer).get(TAKES_SPIKES, False)
    if (
        x.numel() < (1 if is_fed_spikes else _LEAST)
        or not on_cpu_route(x)
        or x.dtype != torch.float32
        or torch.is_autocast_enabled("cpu")
    ):
        return None
    if selected_backend() == "reference" or in_func_transform() or in_forward_mode_ad():
        return None
    if has_hooks(layer) or "forward" in vars(layer):
        return None
    if isinstance(layer, nn.MaxPool2d):
        return partial(_pool, layer) if _is_plain_pool(layer, x) else None
    if is_fed_spikes and _is_worth_gathering(layer, x):
        return partial(_gather, layer)
    return (
        partial(_convolve, layer) if x.numel() >= _LEAST and _is_sparse_training(layer, x) else None
    )


def _is_plain_pool(layer: nn.MaxPool2d, x: Tensor) -> bool:
    sizes = layer.kernel_size, layer.stride, layer.padding, layer.dilation
    is_plain = all(size in (n, (n, n)) for size, n in zip(sizes, (2, 2, 0, 1), strict=True))
    is_ragged = layer.ceil_mode and (x.shape[3] % 2 or x.shape[4] % 2)
    return is_plain and not (layer.return_indices or is_ragged) and min(x.shape[3:]) > 1


def _is_worth_gathering(layer: Any, x: Tensor) -> bool:
    weight = layer.weight
    if torch.is_grad_enabled() and any(t.requires_grad for t in (x, *layer.parameters())):
        return False
    is_plain = (layer.dilation, layer.groups, layer.padding_mode) == ((1, 1), 1, "zeros")
    fits = (weight.dtype, weight.device, weight.shape[1]) == (x.dtype, x.device, x.shape[2])
    if not (is_plain and fits) or isinstance(layer.padding, str) or weight.shape[2:] == (1, 1):
        return False
    sizes = zip(layer.padding, weight.shape[2:], x.shape[3:], strict=True)
    return min(weight.shape[:2]) >= _FEWEST_GATHERED and all(k <= n + 2 * p for p, k, n in sizes)


def _gather(layer: Any, x: Tensor) -> Tensor:
    with fall_back_on_failure(fallback_reporter(layer)):
        from ..kernels.events import conv2d_inference  # loads numba

        maps = conv2d_inference.convolve(x, layer.weight, layer.bias, layer.stride, layer.padding)
        if maps is not None:
            return maps.permute(0, 3, 1, 2)
    return layer(x)


def _is_sparse_training(layer: Any, x: Tensor) -> bool:
    """Sums round otherwise over events, so inference, which must stream exactly, stays torch's."""
    weight = layer.weight
    if not (layer.training and weight.requires_grad and torch.is_grad_enabled()):
        return False
    if (layer.stride, layer.dilation, layer.groups, layer.padding_mode) != (
        (1, 1),
        (1, 1),
        1,
        "zeros",
    ):
        return False
    if isinstance(layer.padding, str) or (weight.dtype, weight.device, weight.shape[1]) != (
        x.dtype,
        x.device,
        x.shape[2],
    ):
        return False
    if len(layer.padding) != 2 or weight.dim() != 4 or weight.layout != torch.strided:
        return False
    if (bias := layer.bias) is not None and (bias.shape, bias.dtype, bias.device) != (
        weight.shape[:1],
        x.dtype,
        x.device,
    ):
        return False
    sizes = zip(layer.padding, weight.shape[2:], x.shape[3:], strict=True)
    if not all(padding < size <= side + 2 * padding for padding, size, side in sizes):
        return False
    if weight.numel() > _MOST_WEIGHTS or weight.shape[2:] == (1, 1):  # a plain matrix product
        return False
    frames = torch.linspace(0, x.shape[0] * x.shape[1] - 1, _SAMPLED_FRAMES).long()
    sample = x.detach()[frames // x.shape[1], frames % x.shape[1]]
    return bool(sample.count_nonzero() <= _DENSEST * sample.numel())


def _convolve(layer: Any, x: Tensor) -> Tensor:
    with fall_back_on_failure(report := fallback_reporter(layer)):
        maps = _Convolution.apply(x, layer.weight, layer.bias, layer.padding, report)
        return maps.permute(0, 3, 1, 2)
    return layer(x)


def _needs_torch(grad: Tensor) -> bool:
    """Second-order and batched gradients need to see each operation."""
    return torch.is_grad_enabled() or not has_storage(grad)


class _Convolution(torch.autograd.Function):
    """Its output is [frames, H, W, filters]."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Any, padding: Any, report: Any
    ) -> Tensor:
        from ..kernels.events import conv2d_training  # loads numba

        ctx.save_for_backward(x, weight)
        ctx.padding, ctx.report = padding, report
        return conv2d_training.convolve(x, weight, bias, padding)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        from ..kernels.events import conv2d_training

        (x, weight), needed = ctx.saved_tensors, ctx.needs_input_grad[:3]
        grad, plain = grad.permute(0, 3, 1, 2), needed
        own: Any = None
        if any(needed[1:]) and not _needs_torch(grad):
            with fall_back_on_failure(ctx.report):
                own = conv2d_training.gradients(x, grad, weight.shape, ctx.padding)
                plain = needed[0], False, False
        grads: Any = [None] * 3
        if any(plain):
            geometry = [1, 1], ctx.padding, [1, 1], False, [0, 0], 1
            grads = torch.ops.aten.convolution_backward(
                grad, x, weight, weight.shape[:1], *geometry, plain
            )
        pairs = zip(grads if own is None else (grads[0], *own), needed, strict=True)
        return *(grad if wanted else None for grad, wanted in pairs), None, None


def _pool(layer: nn.Module, x: Tensor) -> Tensor:
    with fall_back_on_failure(report := fallback_reporter(layer)):
        if (last := x.permute(0, 2, 3, 1)).is_contiguous():
            return _Pooling.apply(last, report).permute(0, 3, 1, 2)
        maps = x.flatten(0, 1).contiguous()[..., None]
        return _Pooling.apply(maps, report)[..., 0].unflatten(0, x.shape[:2])
    return layer(x)


class _Pooling(torch.autograd.Function):
    """On contiguous [frames, H, W, C]."""

    @staticmethod
    def forward(ctx: Any, maps: Tensor, report: Any) -> Tensor:
        from ..kernels.events import max_pool  # loads numba

        maxima, choices = max_pool.pool(maps)
        ctx.save_for_backward(choices)
        ctx.shape, ctx.report = maps.shape, report
        return maxima

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        from ..kernels.events import max_pool

        (choices,), (frames, height, width, channels) = ctx.saved_tensors, ctx.shape
        if not _needs_torch(grad):
            with fall_back_on_failure(ctx.report):
                return max_pool.unpool(grad, choices, ctx.shape), None
        is_chosen = choices[:, :, None, :, None] == torch.arange(4).view(2, 1, 2, 1)
        maps = torch.where(is_chosen, grad[:, :, None, :, None], 0)
        maps = maps.reshape(frames, height // 2 * 2, width // 2 * 2, channels)
        return nn.functional.pad(maps, (0, 0, 0, width % 2, 0, height % 2)), None
