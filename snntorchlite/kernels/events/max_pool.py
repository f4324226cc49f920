"""2 × 2 max pooling with torch's results, and a byte for each choice in place of its eight."""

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
    """The maxima of contiguous float32 [frames, H, W, C], and which of its four each one is."""
    frames, height, width, channels = maps.shape
    shape = frames, height // 2, width // 2, channels
    maxima, choices = empty(shape, torch.float32), empty(shape, torch.uint8)
    _in_parts(maps, maxima, choices, False)
    return maxima, choices


def unpool(grad: Tensor, choices: Tensor, shape: torch.Size) -> Tensor:
    """The gradient of the input, of that `shape`."""
    maps = empty(shape, torch.float32)
    maps[:, shape[1] // 2 * 2 :], maps[:, :, shape[2] // 2 * 2 :] = 0, 0
    _in_parts(maps, grad.contiguous(), choices, True)
    return maps


def _in_parts(maps: Tensor, pooled: Tensor, choices: Tensor, backward: bool) -> None:
    parts, arrays = torch.get_num_threads(), (t.detach().numpy() for t in (maps, pooled, choices))
    edges = (len(maps) * n // parts for n in range(parts + 1))
    map_in_threads(partial(_walk, *arrays, backward), pairwise(edges))


@jit.inline
def _larger(best: Any, choice: Any, other: Any, number: int) -> Any:
    wins = (other > best) | (other != other)
    return select(wins, other, best), select(wins, uint8(number), choice)


@jit.helper
def _forward(
    top: Any, bottom: Any, pooled: Any, choices: Any, count: int, apart: int, step: int
) -> None:
    vectorise_freely()
    for i in range(count):
        best, choice = _larger(top[step * i], uint8(0), top[step * i + apart], 1)
        best, choice = _larger(best, choice, bottom[step * i], 2)
        pooled[i], choices[i] = _larger(best, choice, bottom[step * i + apart], 3)


@jit.inline
def _share(grad: Any, choice: Any, number: int) -> Any:
    return select(choice == number, grad, float32(0))


@jit.helper
def _backward(
    top: Any, bottom: Any, pooled: Any, choices: Any, count: int, apart: int, step: int
) -> None:
    vectorise_freely()
    for i in range(count):
        grad, choice = pooled[i], choices[i]
        top[step * i], top[step * i + apart] = _share(grad, choice, 0), _share(grad, choice, 1)
        bottom[step * i], bottom[step * i + apart] = (
            _share(grad, choice, 2),
            _share(grad, choice, 3),
        )


@jit.kernel
def _walk(
    maps: np.ndarray, pooled: np.ndarray, choices: np.ndarray, backward: bool, own: tuple[int, int]
) -> None:
    (_, height, width, channels), (_, rows, columns, _) = maps.shape, pooled.shape
    for frame in range(own[0], own[1]):
        for row in range(rows):
            # The innermost loop runs over the channels or, if there is one, over the row.
            for column in range(1 if channels == 1 else columns):
                at = ((frame * height + 2 * row) * width + 2 * column) * channels
                to = ((frame * rows + row) * columns + column) * channels
                top, bottom = pointer_to(maps, at), pointer_to(maps, at + width * channels)
                values, chosen = pointer_to(pooled, to), pointer_to(choices, to)
                if backward and channels == 1:
                    _backward(top, bottom, values, chosen, columns, 1, 2)
                elif backward:
                    _backward(top, bottom, values, chosen, channels, channels, 1)
                elif channels == 1:
                    _forward(top, bottom, values, chosen, columns, 1, 2)
                else:
                    _forward(top, bottom, values, chosen, channels, channels, 1)
