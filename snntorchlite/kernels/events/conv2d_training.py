"""A convolution of stride 1 whose work follows its input's events, and its weights' gradient.

On a canvas [rows, columns, filters], each row of an event's window is one run of memory. So an
event adds a few vectors of the mirrored filters to the canvas; backward, the other way round.
"""

from typing import Any

import numpy as np
import torch
from numba import int64, uint64
from torch import Tensor
from torch.nn.functional import pad

from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR,
    add_vector,
    copy_bytes,
    pointer_to,
    trailing_zeros,
    vectorise_freely,
)
from ..cpu.memory_pool import empty
from ..cpu.threads import map_in_threads
from ..cpu.tiles import VECTOR_BYTES, nonzero_bits

_PARTS = 16  # of the frames, whatever the number of threads, so that each sum has one order


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, ...]) -> Tensor:
    """x [frames, C, H, W] in float32 to [frames, H, W, filters], padded by less than a filter."""
    filters, _, rows, columns = weight.shape
    height, width = (
        x.shape[2] + 2 * padding[0] - rows + 1,
        x.shape[3] + 2 * padding[1] - columns + 1,
    )
    output = empty((len(x), height, width, filters), x.dtype)
    runs = weight.detach().flip(2, 3).permute(1, 2, 3, 0).flatten(2)
    runs = pad(runs, (0, -runs.shape[2] % VECTOR)).contiguous().view(1, -1)
    line = x.new_zeros(1, width * filters) if bias is None else bias.detach().repeat(1, width)
    _in_parts(
        x, weight.shape, padding, output, runs.expand(_PARTS, -1), line.expand(_PARTS, -1), False
    )
    return output


def gradients(
    x: Tensor, grad: Tensor, shape: torch.Size, padding: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Those of the weight, of that `shape`, and of the bias."""
    filters, channels, rows, columns = shape
    length = columns * filters
    runs = x.new_zeros(_PARTS, channels * rows * (length + -length % VECTOR))
    lines = x.new_zeros(_PARTS, grad.shape[3] * filters)
    _in_parts(x, shape, padding, grad.permute(0, 2, 3, 1).contiguous(), runs, lines, True)
    mirrored = runs.sum(0).view(channels, rows, -1)[..., :length].unflatten(2, (columns, filters))
    return mirrored.permute(3, 0, 1, 2).flip(2, 3), lines.view(-1, filters).sum(0)


def _in_parts(
    x: Tensor,
    shape: torch.Size,
    padding: tuple[int, ...],
    maps: Tensor,
    runs: Tensor,
    lines: Tensor,
    backward: bool,
) -> None:
    (filters, channels, rows, columns), (_, _, height, width) = shape, x.shape
    stride, length = (width + columns - 1) * filters, runs.shape[1] // (channels * rows)
    channel, row, column = torch.meshgrid(
        *map(torch.arange, (channels, height, width)), indexing="ij"
    )
    places = torch.stack([channel * rows * length, row * stride + column * filters], -1)
    if x.permute(0, 2, 3, 1).is_contiguous():
        x, places = x.permute(0, 2, 3, 1), places.permute(1, 2, 0, 3)
    corner = (rows - 1 - padding[0]) * stride + (columns - 1 - padding[1]) * filters
    sizes = rows, columns * filters, length, stride, corner, (height + rows - 1) * stride + VECTOR
    frames, places = (t.detach().contiguous() for t in (x, places))
    shared = frames.flatten(1).numpy(), places.view(-1, 2).numpy(), maps.detach().flatten(2).numpy()

    def work(part: int) -> None:
        first, last = (len(x) * n // _PARTS for n in (part, part + 1))
        _walk(*shared, runs[part].numpy(), lines[part].numpy(), (first, last, *sizes), backward)

    map_in_threads(work, range(_PARTS))


@jit.helper
def _add(target: Any, one: Any, count: int) -> None:
    vectorise_freely()
    for i in range(count):
        target[i] += one[i]


@jit.kernel
def _walk(
    frames: np.ndarray,
    places: np.ndarray,
    maps: np.ndarray,
    runs: np.ndarray,
    line: np.ndarray,
    sizes: tuple[int, ...],
    backward: bool,
) -> None:
    """`line` is the bias for one row of the output, or its gradient."""
    first, last, rows, used, length, stride, corner, area = sizes
    canvas, size, lanes = np.zeros(area, np.float32), frames.shape[1], VECTOR_BYTES // 4
    for frame in range(first, last):
        values = pointer_to(frames, frame * size)
        for row in range(maps.shape[1]):
            at, given = corner + row * stride, (frame * maps.shape[1] + row) * len(line)
            source = maps.ctypes.data + 4 * given if backward else line.ctypes.data
            copy_bytes(canvas.ctypes.data + 4 * at, source, 4 * len(line))
            if backward:
                _add(pointer_to(line, 0), pointer_to(maps, given), len(line))
        for start in range(0, size, 64):
            bits = uint64(0)
            for i in range(start, min(start + 64, size), lanes):
                bits |= nonzero_bits(values, i, size - i) << uint64(i - start)
            while bits:
                event = uint64(start + int64(trailing_zeros(bits)))
                run, at, value = places[event, 0], places[event, 1], values[event]
                # Infinity times the zeros that fill a run's last vector would not be zero.
                whole = length if backward or value - value == 0 else 0
                for _ in range(rows):
                    for i in range(0 if whole else used):
                        canvas[at + i] += value * runs[run + i]
                    for i in range(0, whole, VECTOR):
                        if backward:
                            add_vector(runs, run + i, canvas, at + i, value)
                        else:
                            add_vector(canvas, at + i, runs, run + i, value)
                    run, at = run + length, at + stride
                bits &= bits - uint64(1)
        for row in range(0 if backward else maps.shape[1]):
            target = maps.ctypes.data + 4 * (frame * maps.shape[1] + row) * len(line)
            copy_bytes(target, canvas.ctypes.data + 4 * (corner + row * stride), 4 * len(line))
