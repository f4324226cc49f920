"""2 × 2 max pooling with torch's results. It keeps each argmax in one byte, where torch takes 8.

An argmax is 0 for the top left of its window, 1 for the top right, and 2 and 3 for the bottom row.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numba import float32, uint8
from torch import Tensor

from ...memory_pool import empty
from ..cpu import jit
from ..cpu.intrinsics import offset_pointer, pointer_to, select, vectorise_freely
from ..cpu.threads import map_in_threads


def pool(maps: Tensor, ceil_mode: bool) -> tuple[Tensor, Tensor]:
    """The maximum and the argmax of each window of contiguous float32 [frames, H, W, C]."""
    frames, height, width, channels = maps.shape
    pooled_shape = frames, (height + ceil_mode) // 2, (width + ceil_mode) // 2, channels
    maxima = empty(pooled_shape, torch.float32)
    argmax = empty(pooled_shape, torch.uint8)
    _run_in_threads(maps, maxima, argmax, backward=False)
    return maxima, argmax


def unpool(grad: Tensor, argmax: Tensor, input_shape: torch.Size) -> Tensor:
    """The gradient of `pool`'s input, from the gradient of its maxima."""
    grad_input = empty(input_shape, torch.float32)
    # The last row or column may be in no window, and the kernel then does not write it.
    _, rows, columns, _ = argmax.shape
    grad_input[:, 2 * rows :] = 0
    grad_input[:, :, 2 * columns :] = 0
    _run_in_threads(grad_input, grad.contiguous(), argmax, backward=True)
    return grad_input


def _run_in_threads(maps: Tensor, pooled: Tensor, argmax: Tensor, backward: bool) -> None:
    arrays = [tensor.detach().numpy() for tensor in (maps, pooled, argmax)]
    threads = torch.get_num_threads()
    boundaries = [len(maps) * thread // threads for thread in range(threads + 1)]
    map_in_threads(partial(_process_frames, *arrays, backward), pairwise(boundaries))


@jit.inline
def _update_maximum(best: Any, best_index: Any, value: Any, index: int) -> Any:
    is_better = (value > best) | (value != value)  # NaN wins, as in torch
    return select(is_better, value, best), select(is_better, uint8(index), best_index)


@jit.helper
def _pool_windows(
    top_left: Any,
    top_right: Any,
    bottom_left: Any,
    bottom_right: Any,
    pooled: Any,
    argmax: Any,
    count: int,
    stride: int,
) -> None:
    """Pool `count` windows, whose corners lie `stride` elements after those of the one before."""
    vectorise_freely()
    for i in range(count):
        best, index = _update_maximum(top_left[stride * i], uint8(0), top_right[stride * i], 1)
        best, index = _update_maximum(best, index, bottom_left[stride * i], 2)
        pooled[i], argmax[i] = _update_maximum(best, index, bottom_right[stride * i], 3)


@jit.helper
def _unpool_windows(
    top_left: Any,
    top_right: Any,
    bottom_left: Any,
    bottom_right: Any,
    pooled: Any,
    argmax: Any,
    count: int,
    stride: int,
) -> None:
    """The backward pass of `_pool_windows`: each gradient in `pooled` goes to its argmax."""
    vectorise_freely()
    zero = float32(0)
    for i in range(count):
        grad = pooled[i]
        index = argmax[i]
        top_left[stride * i] = select(index == 0, grad, zero)
        top_right[stride * i] = select(index == 1, grad, zero)
        bottom_left[stride * i] = select(index == 2, grad, zero)
        bottom_right[stride * i] = select(index == 3, grad, zero)


@jit.kernel
def _process_frames(
    maps: np.ndarray,
    pooled: np.ndarray,
    argmax: np.ndarray,
    backward: bool,
    frame_range: tuple[int, int],
) -> None:
    """Write `pooled` and `argmax` from `maps` or, if `backward`, `maps` from the other two."""
    _, height, width, channels = maps.shape
    _, rows, columns, _ = pooled.shape
    # A window that reaches past the edge finds these values there, which never win.
    outside = np.full((2, (width + 1) * channels), -np.inf, np.float32)
    for frame in range(frame_range[0], frame_range[1]):
        for row in range(rows):
            top = pointer_to(maps, (frame * height + 2 * row) * width * channels)
            has_bottom = 2 * row + 1 < height
            bottom = offset_pointer(top, width * channels) if has_bottom else pointer_to(outside, 0)
            values = pointer_to(pooled, (frame * rows + row) * columns * channels)
            indices = pointer_to(argmax, (frame * rows + row) * columns * channels)
            first_column = 0
            if channels == 1:  # one call covers all whole windows of the row
                corners = top, offset_pointer(top, 1), bottom, offset_pointer(bottom, 1)
                first_column = width // 2
                if backward:
                    _unpool_windows(*corners, values, indices, first_column, 2)
                else:
                    _pool_windows(*corners, values, indices, first_column, 2)
            for column in range(first_column, columns):  # one call covers all channels of a window
                left = 2 * column * channels
                top_right = offset_pointer(top, left + channels)
                bottom_right = offset_pointer(bottom, left + channels)
                if 2 * column + 1 == width:
                    top_right = pointer_to(outside[1], 0)
                    bottom_right = pointer_to(outside[1], channels)
                corners = (
                    offset_pointer(top, left),
                    top_right,
                    offset_pointer(bottom, left),
                    bottom_right,
                )
                results = (
                    offset_pointer(values, column * channels),
                    offset_pointer(indices, column * channels),
                )
                if backward:
                    _unpool_windows(*corners, *results, channels, 1)
                else:
                    _pool_windows(*corners, *results, channels, 1)
