"""A convolution of spikes, for inference: each output sums its window's weights in registers.

For one row of the output, the spikes under it are listed column by column. So each window is one
stretch of that list, and its neighbour's is a little further on.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cpu import jit
from ..cpu.intrinsics import moved, pointer_to
from ..cpu.memory_pool import empty
from ..cpu.threads import map_in_threads
from ..cpu.tiles import VECTOR_BYTES, list_ones, summing

_LANES = VECTOR_BYTES // 4


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: tuple[int, ...],
    padding: tuple[int, ...],
) -> Tensor | None:
    """x [frames, C, H, W] in float32 to [frames, H, W, filters]; None unless x is all 0 and 1."""
    filters, _, *kernel = weight.shape
    rows = pad(weight.detach().permute(3, 2, 1, 0), (0, -filters % _LANES)).contiguous()
    reads, windows = _tables(x.shape[1:], tuple(kernel), stride, padding, rows.shape[3])
    output = empty((len(x), len(reads), len(windows), filters), x.dtype)
    bias = x.new_zeros(filters) if bias is None else bias.detach().contiguous()
    frames = x.detach().permute(0, 2, 3, 1).contiguous().flatten(1)
    arrays = [t.numpy() for t in (frames, rows, bias, output)]
    parts, are_spikes = min(len(x), 4 * torch.get_num_threads()), []

    def work(part: int) -> None:
        own = len(x) * part // parts, len(x) * (part + 1) // parts
        most = reads.shape[1] + 1
        lists = np.zeros(most * _LANES, np.int32), np.zeros(most, np.int64)
        are_spikes.append(_walk(*arrays, reads, windows, *lists, own))

    map_in_threads(work, range(parts))
    return output if all(are_spikes) else None


@lru_cache(256)
def _tables(shape: Any, kernel: Any, stride: Any, padding: Any, size: int) -> tuple[Any, Any]:
    """The `reads` of each line, and the `windows`. A row of weights has `size` numbers."""
    (channels, height, width), (tall, wide) = shape, kernel
    tops, lefts = (
        np.arange(-p, n + p - k + 1, s)
        for n, k, s, p in zip(shape[1:], kernel, stride, padding, strict=True)
    )
    top, column, row, c = np.meshgrid(
        tops, range(width), range(tall), range(0, channels, _LANES), indexing="ij"
    )
    is_inside = (top + row >= 0) & (top + row < height)
    at = (((top + row) * width + column) * channels + c) * is_inside
    reads = at, ((column * tall + row) * channels + c) * size, (channels - c) * is_inside
    first, last = (edge.clip(0, width) * c[0, 0].size for edge in (lefts, lefts + wide))
    windows = np.stack([first, last, lefts * tall * channels * size], -1)
    return np.stack(reads, -1).reshape(len(tops), -1, 3).astype(np.int64), windows.astype(np.int64)


@jit.helper
def _list(spikes: Any, ends: Any, frame: Any, reads: Any, count: int, size: int) -> bool:
    """`reads` has, for each vector under the line, its place, its first row, and its length."""
    total, are_spikes = 0, True
    for n in range(count):
        at, row, length = reads[3 * n], reads[3 * n + 1], reads[3 * n + 2]
        found, is_plain = list_ones(moved(spikes, total), moved(frame, at), length, row, size)
        total, are_spikes = total + found, are_spikes & is_plain
        ends[n + 1] = total
    return are_spikes


def _line_of(add: Any) -> Any:
    @jit.helper
    def line(
        target: Any, bias: Any, rows: Any, spikes: Any, ends: Any, windows: Any, sizes: Any
    ) -> None:
        """`windows` has, for each place, its first and last read, and what to take off a row."""
        places, filters, tail = sizes
        for n in range(places):
            begin, matrix = ends[windows[3 * n]], moved(rows, -windows[3 * n + 2])
            terms = ends[windows[3 * n + 1]] - begin
            add(moved(target, n * filters), bias, matrix, moved(spikes, begin), terms, tail)

    return line


_line1, _line2, _line4 = (_line_of(summing(count)) for count in (1, 2, 4))


@jit.kernel
def _walk(
    x: Any,
    rows: Any,
    bias: Any,
    output: Any,
    reads: Any,
    windows: Any,
    listed: Any,
    counts: Any,
    own: Any,
) -> bool:
    _, lines, places, filters = output.shape
    count = reads.shape[1]
    spikes, ends, are_spikes = pointer_to(listed, 0), pointer_to(counts, 0), True
    for frame in range(own[0], own[1]):
        for line in range(lines):
            source, steps = pointer_to(x, frame * x.shape[1]), pointer_to(reads, 3 * count * line)
            are_spikes &= _list(spikes, ends, source, steps, count, rows.shape[3])
            done, to = 0, (frame * lines + line) * places * filters
            while done < filters:
                rest = filters - done
                target, matrix = pointer_to(output, to + done), pointer_to(rows, done)
                given = target, pointer_to(bias, done), matrix, spikes, ends, pointer_to(windows, 0)
                vectors = 4 if rest > 3 * _LANES else 2 if rest > _LANES else 1
                sizes = places, filters, rest - (vectors - 1) * _LANES
                if vectors == 4:
                    _line4(*given, sizes)
                elif vectors == 2:
                    _line2(*given, sizes)
                else:
                    _line1(*given, sizes)
                done += vectors * _LANES
    return are_spikes
