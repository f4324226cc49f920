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

from ..cpu import jit
from ..cpu.intrinsics import pointer_to, select, vectorise_freely
from ..cpu.memory_pool import empty
from ..cpu.threads import map_in_threads


def pool(maps: Tensor) -> tuple[Tensor, Tensor]:
    """The maximum and the argmax of each window of contiguous float32 [frames, H, W, C]."""
    frames, height, width, channels = maps.shape
    pooled_shape = frames, height // 2, width // 2, channels
    maxima = empty(pooled_shape, torch.float32)
    argmax = empty(pooled_shape, torch.uint8)
    _run_in_threads(maps, maxima, argmax, backward=False)
    return maxima, argmax


def unpool(grad: Tensor, argmax: Tensor, input_shape: torch.Size) -> Tensor:
    """The gradient of `pool`'s input, from the gradient of its maxima."""
    grad_input = empty(input_shape, torch.float32)
    # If a side is odd, its last row or column is in no window, and the kernel does not write it.
    _, height, width, _ = input_shape
    grad_input[:, height // 2 * 2 :] = 0
    grad_input[:, :, width // 2 * 2 :] = 0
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
    top: Any, bottom: Any, pooled: Any, argmax: Any, count: int, right: int, stride: int
) -> None:
    """Pool `count` windows, which lie `stride` elements apart in the rows `top` and `bottom`.

    A window's right column lies `right` elements after its left column.
    """
    vectorise_freely()
    for i in range(count):
        left = stride * i
        best, index = _update_maximum(top[left], uint8(0), top[left + right], 1)
        best, index = _update_maximum(best, index, bottom[left], 2)
        pooled[i], argmax[i] = _update_maximum(best, index, bottom[left + right], 3)


@jit.helper
def _unpool_windows(
    top: Any, bottom: Any, pooled: Any, argmax: Any, count: int, right: int, stride: int
) -> None:
    """The backward pass of `_pool_windows`: each gradient in `pooled` goes to its argmax."""
    vectorise_freely()
    zero = float32(0)
    for i in range(count):
        grad = pooled[i]
        index = argmax[i]
        left = stride * i
        top[left] = select(index == 0, grad, zero)
        top[left + right] = select(index == 1, grad, zero)
        bottom[left] = select(index == 2, grad, zero)
        bottom[left + right] = select(index == 3, grad, zero)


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
    for frame in range(frame_range[0], frame_range[1]):
        for row in range(rows):
            # One call covers all channels of a window or, with a single channel, the whole row.
            for column in range(1 if channels == 1 else columns):
                map_offset = ((frame * height + 2 * row) * width + 2 * column) * channels
                pooled_offset = ((frame * rows + row) * columns + column) * channels
                top = pointer_to(maps, map_offset)
                bottom = pointer_to(maps, map_offset + width * channels)
                values = pointer_to(pooled, pooled_offset)
                indices = pointer_to(argmax, pooled_offset)
                if backward and channels == 1:
                    _unpool_windows(top, bottom, values, indices, columns, 1, 2)
                elif backward:
                    _unpool_windows(top, bottom, values, indices, channels, channels, 1)
                elif channels == 1:
                    _pool_windows(top, bottom, values, indices, columns, 1, 2)
                else:
                    _pool_windows(top, bottom, values, indices, channels, channels, 1)
