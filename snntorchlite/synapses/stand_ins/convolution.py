"""`nn.Conv2d` by an event-driven kernel, for sparse input such as spikes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import memory_pool
from ...backends import fall_back_on_failure, fallback_reporter
from ...saved_tensors.block import current_recorder
from .conditions import is_large, needs_torch_backward

_MAX_DENSITY = 0.25  # the fraction of non-zero input above which torch's convolution is faster
_MIN_TAPS = 6  # the kernel takes a filter's weights nine at a time, so fewer would waste its work
_MAX_FRAME_ELEMENTS = 1 << 18  # the events of a larger frame do not stay in the cache
_MIN_INFERENCE_CHANNELS = 32  # with fewer, torch's forward pass is as fast
_MAX_INFERENCE_WEIGHTS = 1 << 18  # rearranging more would slow down a small batch
_SAMPLED_FRAMES = 32  # in training, the density is estimated from this many
_CHUNK_ELEMENTS = 1 << 19  # the C library reuses the memory of a result of this size


def find_stand_in(layer: Any, x: Tensor) -> Callable[[Tensor], Tensor] | None:
    if not _is_simple_convolution(layer, x) or x.shape[2:].numel() > _MAX_FRAME_ELEMENTS:
        return None
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in (x, *_weights_of(layer)))):
        return partial(_convolve_for_inference, layer) if _suits_inference(layer) else None
    # The kernel rounds differently from torch, and a sequence must give the same output in chunks
    # as at once. So only in training may the choice depend on the size of the input.
    if layer.training and layer.weight.requires_grad and is_large(x) and _is_sparse(x):
        return partial(_convolve_for_training, layer)
    return None


def _is_simple_convolution(layer: Any, x: Tensor) -> bool:
    """What the kernel needs. Otherwise torch runs the layer, or raises its error."""
    weight, bias = layer.weight, layer.bias
    if layer.stride != (1, 1) or layer.dilation != (1, 1) or layer.groups != 1:
        return False
    if layer.padding_mode != "zeros" or isinstance(layer.padding, str) or len(layer.padding) != 2:
        return False
    if weight.dim() != 4 or weight.layout != torch.strided or not weight.numel():
        return False
    if weight.shape[1] != x.shape[2] or weight.shape[2] * weight.shape[3] < _MIN_TAPS:
        return False
    if bias is not None and bias.shape != weight.shape[:1]:
        return False
    if any(t.dtype != torch.float32 or t.device != x.device for t in _weights_of(layer)):
        return False
    if _output_dtype() not in (x.dtype, torch.bfloat16):
        return False
    sizes = zip(layer.padding, weight.shape[2:], x.shape[3:], strict=True)
    return all(0 <= padding < kernel <= side + 2 * padding for padding, kernel, side in sizes)


def _weights_of(layer: Any) -> list[Tensor]:
    """These need not be parameters: a user may assign a tensor that was computed."""
    return [layer.weight] if layer.bias is None else [layer.weight, layer.bias]


def _output_dtype() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


def _suits_inference(layer: Any) -> bool:
    filters, channels = layer.weight.shape[:2]
    if _output_dtype() != torch.float32 or layer.weight.numel() > _MAX_INFERENCE_WEIGHTS:
        return False
    # From a single channel, torch's output is not channels-last, which the later layers need.
    has_enough_channels = channels == 1 or channels >= _MIN_INFERENCE_CHANNELS
    return has_enough_channels and filters >= _MIN_INFERENCE_CHANNELS


def _is_sparse(x: Tensor) -> bool:
    steps, batch = x.shape[:2]
    frames = torch.linspace(0, steps * batch - 1, _SAMPLED_FRAMES).long()
    sample = x.detach()[frames // batch, frames % batch]
    return bool(sample.count_nonzero() <= _MAX_DENSITY * sample.numel())


def _convolve_for_inference(layer: Any, x: Tensor) -> Tensor:
    """Each frame goes to the kernel or to torch by its own density, whatever the others hold."""
    with fall_back_on_failure(fallback_reporter(layer)):
        from ...kernels.events import conv2d  # loads numba

        maps, dense = conv2d.convolve(x, layer.weight, layer.bias, layer.padding, _MAX_DENSITY)
        if len(dense) < len(x):
            maps = maps.permute(0, 3, 1, 2)
            return maps.index_copy_(0, dense, layer(x[dense])) if len(dense) else maps
    # The later layers round by their input's layout, so that must not depend on the frames either.
    return layer(x).contiguous(memory_format=torch.channels_last)


def _convolve_for_training(layer: Any, x: Tensor) -> Tensor:
    report = fallback_reporter(layer)
    with fall_back_on_failure(report):
        dtype = _output_dtype()  # these are the casts that autocast makes for torch's convolution
        bias = None if layer.bias is None else layer.bias.to(dtype)
        weight = layer.weight.to(dtype)
        frames = x.to(dtype).contiguous(memory_format=torch.channels_last)  # once, for both passes
        maps = _EventConvolution.apply(frames, weight, bias, layer.padding, report)
        if recorder := current_recorder():
            recorder.note_recomputable(
                maps, _convolve, frames, weight, bias, layer.padding, slow=True
            )
        return maps.permute(0, 3, 1, 2)
    return layer(x)


def _convolve(x: Tensor, weight: Tensor, bias: Any, padding: Any) -> Tensor:
    from ...kernels.events import conv2d  # loads numba

    maps, _ = conv2d.convolve(x, weight, bias, padding)
    return maps


class _EventConvolution(torch.autograd.Function):
    """An event-driven convolution of stride 1, whose output is [frames, H, W, filters]."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Any, padding: Any, report: Any
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.padding, ctx.report = padding, report
        return _convolve(x, weight, bias, padding)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        from ...kernels.events import conv2d

        x, weight = ctx.saved_tensors
        needs_x, needs_weight, needs_bias = ctx.needs_input_grad[:3]
        # Summing whole frames first is several times faster, if there are few filters.
        grad_bias = grad.sum(0, dtype=torch.float32).sum((0, 1)) if needs_bias else None
        grad = grad.permute(0, 3, 1, 2)
        if not needs_torch_backward(grad):
            with fall_back_on_failure(ctx.report):
                grad_weight = conv2d.weight_gradient(x, grad, weight.shape, ctx.padding)
                grad_x = _input_gradient(x, weight, grad, ctx.padding) if needs_x else None
                return grad_x, grad_weight, grad_bias, None, None
        grad_x, grad_weight = _torch_gradients(x, weight, grad, ctx.padding, needs_x, needs_weight)
        return grad_x, grad_weight, grad_bias, None, None


def _input_gradient(x: Tensor, weight: Tensor, grad: Tensor, padding: Any) -> Tensor:
    """This is dense, so it comes from torch. In chunks of frames, it needs no new memory."""
    frames, channels, height, width = x.shape
    grad_x = memory_pool.empty((frames, height, width, channels), x.dtype).permute(0, 3, 1, 2)
    chunk_size = max(torch.get_num_threads(), _CHUNK_ELEMENTS // x[0].numel())
    for first in range(0, frames, chunk_size):
        chunk = slice(first, first + chunk_size)
        # The chunk of `grad_x` stands for the input, of which only the shape and layout matter.
        grad_x[chunk], _ = _torch_gradients(
            grad_x[chunk], weight, grad[chunk], padding, True, False
        )
    return grad_x


def _torch_gradients(
    x: Tensor, weight: Tensor, grad: Tensor, padding: Any, needs_x: bool, needs_weight: bool
) -> tuple[Any, Any]:
    grad_x, grad_weight, _ = torch.ops.aten.convolution_backward(
        grad,
        x,
        weight,
        bias_sizes=None,
        stride=[1, 1],
        padding=padding,
        dilation=[1, 1],
        transposed=False,
        output_padding=[0, 0],
        groups=1,
        output_mask=[needs_x, needs_weight, False],
    )
    return grad_x, grad_weight
