"""Makes the NIR node for one exported operation that has no state."""

import math
from collections.abc import Callable
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor, nn

from ..synapses.scale_and_rearrange import Scale

Shape = tuple[int, ...]

_MAX_MATRIX_INPUTS = 1 << 13


def make_stateless_node(layer: Any, shape: Shape) -> nir.NIRNode:
    """Return the node for a traced layer that takes samples of this shape."""
    if isinstance(layer, nn.Linear) and len(shape) == 1:
        return _make_linear_node(layer.weight, layer.bias)
    if isinstance(layer, nn.Conv1d | nn.Conv2d):
        return _make_convolution_node(layer, shape)
    if isinstance(layer, Scale):
        if layer.shift is None or not layer.shift.any():
            return nir.Scale(to_full_array(layer.scale, shape))
        return make_stateless_node(_express_as_weights(layer.scale, layer.shift, shape), shape)
    if isinstance(layer, nn.AdaptiveAvgPool2d):
        output_size = np.array(layer(torch.empty(shape)).shape[1:])
        kernel_size, remainder = np.divmod(shape[1:], output_size)
        if not remainder.any():
            return nir.AvgPool2d(kernel_size, stride=kernel_size.copy(), padding=np.zeros(2, int))
    if isinstance(layer, nn.AvgPool2d) and not layer.ceil_mode and layer.count_include_pad:
        sizes = [_to_pair(size) for size in (layer.kernel_size, layer.stride, layer.padding)]
        if layer.divisor_override is None:
            return nir.AvgPool2d(*sizes)
        if layer.divisor_override == 1:
            return nir.SumPool2d(*sizes)
    is_torchs = type(layer).__module__.startswith("torch.nn")
    raise ValueError(
        f"NIR has no {layer if is_torchs else 'such operation'} for input of shape {list(shape)}; "
        "use neurons, Linear after Flatten, AvgPool2d, sums, and Conv1d or Conv2d with their own "
        "zero padding"
    )


def make_flatten_node(shape: Shape, new_shape: Shape) -> nir.Flatten:
    for start in range(len(shape)):
        end = start + len(shape) - len(new_shape)
        merged = (*shape[:start], math.prod(shape[start : end + 1]), *shape[end + 1 :])
        if start < end < len(shape) and merged == new_shape:
            return nir.Flatten(
                {"input": np.array(shape)}, start, -1 if end == len(shape) - 1 else end
            )
    raise ValueError(
        f"NIR can only flatten, and not reshape {list(shape)} to {list(new_shape)}; give the "
        "network its input in the shape that it needs"
    )


def make_matrix_node(
    function: Callable[[Tensor], Tensor], size: int, like: Tensor
) -> nir.Linear | nir.Affine:
    """Return the matrix of a linear function of vectors [batch, size]."""
    if size > _MAX_MATRIX_INPUTS:
        raise ValueError(
            f"NIR needs a dense matrix for this operation, and its {size:,} inputs are over the "
            f"limit of {_MAX_MATRIX_INPUTS:,}; pool before it, or write it with Flatten and Linear"
        )
    bias = function(like.new_zeros(1, size))[0]
    unit_vectors = torch.eye(size, dtype=like.dtype, device=like.device)
    return _make_linear_node((function(unit_vectors) - bias).T, bias if bias.any() else None)


def _make_linear_node(weight: Tensor, bias: Tensor | None) -> nir.Linear | nir.Affine:
    if bias is None:
        return nir.Linear(_to_array(weight))
    return nir.Affine(_to_array(weight), _to_array(bias))


def _make_convolution_node(layer: nn.Conv1d | nn.Conv2d, shape: Shape) -> nir.NIRNode:
    if len(set(layer.kernel_size)) > 1:
        raise ValueError("NIR's type check takes every kernel as square; use a square kernel")
    weight = _to_array(_without_groups(layer.weight, layer.groups))
    bias = np.zeros(len(weight), weight.dtype) if layer.bias is None else _to_array(layer.bias)
    if isinstance(layer, nn.Conv2d):
        return nir.Conv2d(
            shape[1:], weight, layer.stride, layer.padding, layer.dilation, groups=1, bias=bias
        )
    padding = layer.padding if isinstance(layer.padding, str) else layer.padding[0]
    return nir.Conv1d(
        shape[-1], weight, layer.stride[0], padding, layer.dilation[0], groups=1, bias=bias
    )


def _without_groups(weight: Tensor, groups: int) -> Tensor:
    """Fill in the zeros between the groups, since NIR's type check misreads grouped weights."""
    outputs, inputs_per_group, *kernel_size = weight.shape
    full = weight.new_zeros(groups, outputs // groups, groups, inputs_per_group, *kernel_size)
    for group, group_weight in enumerate(weight.chunk(groups)):
        full[group, :, group] = group_weight
    return full.view(outputs, -1, *kernel_size)


def _express_as_weights(scale: Tensor, shift: Tensor, shape: Shape) -> nn.Module:
    """Return x · scale + shift as a diagonal layer, since NIR can add a constant only as a bias."""
    channels = shape[0]
    scale = scale.expand(shape).reshape(channels, -1)
    shift = shift.expand(shape).reshape(channels, -1)
    varies_within_channel = (scale != scale[:, :1]).any() or (shift != shift[:, :1]).any()
    if len(shape) > 3 or varies_within_channel:
        raise ValueError(
            "NIR has no bias that differs within a channel, which batch norm before padding needs; "
            "put the batch norm directly after a layer of weights"
        )
    layer: nn.Linear | nn.Conv1d | nn.Conv2d
    if len(shape) == 1:
        layer = nn.Linear(channels, channels, device="meta")
    elif len(shape) == 2:
        layer = nn.Conv1d(channels, channels, kernel_size=1, device="meta")
    else:
        layer = nn.Conv2d(channels, channels, kernel_size=1, device="meta")
    layer.weight = nn.Parameter(scale[:, 0].diag().view_as(layer.weight))
    layer.bias = nn.Parameter(shift[:, 0])
    return layer


def _to_pair(size: int | tuple[int, int]) -> np.ndarray:
    return np.broadcast_to(size, 2).copy()


def _to_array(tensor: Tensor) -> np.ndarray:
    """Return a copy in NumPy, with at least the precision of float32."""
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor.detach().to("cpu", dtype).numpy().copy()


def to_full_array(tensor: Tensor, shape: Shape) -> np.ndarray:
    """Return an array with a value for each neuron. The tensor may have a batch dimension of 1."""
    return _to_array(tensor.expand(1, *shape)[0])
