"""Faster stand-ins for `nn.Conv2d` and `nn.MaxPool2d` on the CPU, which `Sequential` picks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._modification_checks import is_unmodified
from .._private_api import has_storage, in_forward_mode_ad, in_func_transform
from ..backends import fall_back_on_failure, fallback_reporter, on_cpu_route, selected_backend

_MIN_INPUT_ELEMENTS = 1 << 18  # smaller input is not worth compiling a kernel for
_MAX_WEIGHTS = 1 << 17  # this many stay in the second-level cache
_MAX_DENSITY = 0.2  # the fraction of non-zero input above which torch's convolution is faster
_SAMPLED_FRAMES = 32  # the density is estimated from this many
_MIN_INFERENCE_CHANNELS = 32  # both input and output channels

# The converter sets this attribute on a Conv2d whose input is spikes. Such a layer uses the kernel
# for input of any size, so that the order of its sums does not depend on that size.
TAKES_SPIKES = "takes_spikes"


def find_fast_replacement(layer: nn.Module, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A faster function for this layer, for the frames of x [T, batch, C, H, W], or else None.

    The function's output may be in any memory layout.
    """
    if type(x) is not Tensor or x.dim() != 5 or not is_unmodified(layer, (nn.Conv2d, nn.MaxPool2d)):
        return None
    takes_spikes = vars(layer).get(TAKES_SPIKES, False)
    is_large = x.numel() >= _MIN_INPUT_ELEMENTS
    if not (is_large or takes_spikes) or not _kernels_can_run(x):
        return None
    if isinstance(layer, nn.MaxPool2d):
        return partial(_max_pool, layer) if _is_two_by_two_pool(layer, x) else None
    if takes_spikes and _suits_inference_kernel(layer, x):
        return partial(_convolve_for_inference, layer)
    if is_large and _suits_training_kernel(layer, x):
        return partial(_convolve_for_training, layer)
    return None


def _kernels_can_run(x: Tensor) -> bool:
    if not (x.numel() and on_cpu_route(x) and x.dtype == torch.float32):
        return False
    if selected_backend() == "reference" or torch.is_autocast_enabled("cpu"):
        return False
    return not (in_func_transform() or in_forward_mode_ad())


def _is_two_by_two_pool(layer: nn.MaxPool2d, x: Tensor) -> bool:
    height, width = x.shape[3:]
    if layer.return_indices or min(height, width) < 2:
        return False
    if layer.ceil_mode and (height % 2 or width % 2):
        return False
    return (
        layer.kernel_size in (2, (2, 2))
        and layer.stride in (2, (2, 2))
        and layer.padding in (0, (0, 0))
        and layer.dilation in (1, (1, 1))
    )


def _is_simple_convolution(layer: Any, x: Tensor) -> bool:
    """What both convolution kernels need. Otherwise torch runs the layer, or raises its error."""
    weight = layer.weight
    if layer.dilation != (1, 1) or layer.groups != 1 or layer.padding_mode != "zeros":
        return False
    if isinstance(layer.padding, str) or len(layer.padding) != 2:
        return False
    if weight.dim() != 4 or weight.layout != torch.strided:
        return False
    if weight.dtype != x.dtype or weight.device != x.device or weight.shape[1] != x.shape[2]:
        return False
    if weight.shape[2:] == (1, 1):  # this is a matrix product, which torch does well
        return False
    sizes = zip(layer.padding, weight.shape[2:], x.shape[3:], strict=True)
    return all(kernel <= side + 2 * padding for padding, kernel, side in sizes)


def _suits_inference_kernel(layer: Any, x: Tensor) -> bool:
    if torch.is_grad_enabled() and any(t.requires_grad for t in (x, *layer.parameters())):
        return False
    return (
        _is_simple_convolution(layer, x) and min(layer.weight.shape[:2]) >= _MIN_INFERENCE_CHANNELS
    )


def _suits_training_kernel(layer: Any, x: Tensor) -> bool:
    """Only in training: the kernel rounds differently, and inference in chunks must be exact."""
    weight, bias = layer.weight, layer.bias
    if not (layer.training and weight.requires_grad and torch.is_grad_enabled()):
        return False
    if not _is_simple_convolution(layer, x) or layer.stride != (1, 1):
        return False
    if weight.numel() > _MAX_WEIGHTS:
        return False
    if any(pad >= kernel for pad, kernel in zip(layer.padding, weight.shape[2:], strict=True)):
        return False
    if bias is not None:
        bias_fits = bias.shape == weight.shape[:1] and bias.dtype == x.dtype
        if not bias_fits or bias.device != x.device:
            return False
    steps, batch = x.shape[:2]
    frames = torch.linspace(0, steps * batch - 1, _SAMPLED_FRAMES).long()
    sample = x.detach()[frames // batch, frames % batch]
    return bool(sample.count_nonzero() <= _MAX_DENSITY * sample.numel())


def _convolve_for_inference(layer: Any, x: Tensor) -> Tensor:
    with fall_back_on_failure(fallback_reporter(layer)):
        from ..kernels.events import conv2d_inference  # loads numba

        maps = conv2d_inference.convolve(x, layer.weight, layer.bias, layer.stride, layer.padding)
        if maps is not None:
            return maps.permute(0, 3, 1, 2)
    return layer(x)


def _convolve_for_training(layer: Any, x: Tensor) -> Tensor:
    report = fallback_reporter(layer)
    with fall_back_on_failure(report):
        maps = _EventConvolution.apply(x, layer.weight, layer.bias, layer.padding, report)
        return maps.permute(0, 3, 1, 2)
    return layer(x)


def _max_pool(layer: nn.Module, x: Tensor) -> Tensor:
    report = fallback_reporter(layer)
    with fall_back_on_failure(report):
        channels_last = x.permute(0, 2, 3, 1)
        if channels_last.is_contiguous():
            return _MaxPool.apply(channels_last, report).permute(0, 3, 1, 2)
        one_channel_frames = x.flatten(0, 1).contiguous()[..., None]
        return _MaxPool.apply(one_channel_frames, report)[..., 0].unflatten(0, x.shape[:2])
    return layer(x)


def _needs_torch_backward(grad: Tensor) -> bool:
    """Second-order and batched gradients need to see each operation."""
    return torch.is_grad_enabled() or not has_storage(grad)


class _EventConvolution(torch.autograd.Function):
    """An event-driven convolution of stride 1, whose output is [frames, H, W, filters]."""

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

        x, weight = ctx.saved_tensors
        grad = grad.permute(0, 3, 1, 2)
        needed = ctx.needs_input_grad[:3]  # of x, the weight and the bias
        grads: list[Tensor | None] = [None, None, None]
        if any(needed[1:]) and not _needs_torch_backward(grad):
            with fall_back_on_failure(ctx.report):
                grads[1:] = conv2d_training.compute_gradients(x, grad, weight.shape, ctx.padding)
        missing = [
            is_needed and found is None for is_needed, found in zip(needed, grads, strict=True)
        ]
        if any(missing):  # the input's gradient is dense, so that always comes from torch
            from_torch = torch.ops.aten.convolution_backward(
                grad,
                x,
                weight,
                bias_sizes=weight.shape[:1],
                stride=[1, 1],
                padding=ctx.padding,
                dilation=[1, 1],
                transposed=False,
                output_padding=[0, 0],
                groups=1,
                output_mask=missing,
            )
            grads = [from_torch[i] if missing[i] else grads[i] for i in range(3)]
        return *(grads[i] if needed[i] else None for i in range(3)), None, None


class _MaxPool(torch.autograd.Function):
    """2 × 2 max pooling of contiguous [frames, H, W, C]."""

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

        (choices,) = ctx.saved_tensors  # for each window, which of its four values was the maximum
        if not _needs_torch_backward(grad):
            with fall_back_on_failure(ctx.report):
                return max_pool.unpool(grad, choices, ctx.shape), None
        frames, height, width, channels = ctx.shape
        is_chosen = choices[:, :, None, :, None] == torch.arange(4).view(2, 1, 2, 1)
        maps = torch.where(is_chosen, grad[:, :, None, :, None], 0)
        maps = maps.reshape(frames, height // 2 * 2, width // 2 * 2, channels)
        return nn.functional.pad(maps, (0, 0, 0, width % 2, 0, height % 2)), None
