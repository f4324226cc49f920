"""The index tables of the event-driven convolution in `conv2d`.

The output of one vector of filters is summed on a canvas [frames, rows, columns, lanes], whose
margin is wide enough for the window of every input pixel. It holds as many frames as fit the L1
cache, and at least one. The weights of one vector of filters are [channels, taps, lanes], where a
tap is a position in the filter. All distances are in floats.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..cpu.matrix_intrinsics import TAPS, VECTOR_BYTES
from .aligned_arrays import CACHE_LINE_BYTES, FLOAT32_BYTES

LANES = VECTOR_BYTES // FLOAT32_BYTES
_L1_VECTORS = 36 * 1024 // VECTOR_BYTES  # this many stay in the L1 cache
_ITEMS_PER_LINE = CACHE_LINE_BYTES // FLOAT32_BYTES


class Canvas(NamedTuple):
    frames: int
    frame_stride: int
    row_stride: int
    output_start: int  # a frame's first pixel inside its margin
    taps: np.ndarray  # from a window's start to each of its pixels, padded to a multiple of `TAPS`


class Sorting(NamedTuple):
    """How the events of one canvas are sorted into lists, each of which adds to one target.

    An event's list and its source each have a part for its row, and one for its index in that row.
    """

    list_of_row: np.ndarray  # [frames × height]
    list_of_index: np.ndarray  # [width × channels]
    source_of_row: np.ndarray
    source_of_index: np.ndarray
    target_of_list: np.ndarray
    capacity: int  # of each list


@lru_cache(256)
def plan_convolution(
    frame_shape: tuple[int, ...],
    kernel_size: tuple[int, ...],
    padding: tuple[int, ...],
    for_gradient: bool,
) -> tuple[Canvas, Sorting]:
    """The tables for frames [channels, height, width], for the output or the weights' gradient."""
    channels, height, width = frame_shape
    canvas = _plan_canvas(height, width, kernel_size, padding)
    sort = _sort_by_channel if for_gradient else _sort_by_pixel
    return canvas, sort(canvas, channels, height, width)


def _plan_canvas(
    height: int, width: int, kernel_size: tuple[int, ...], padding: tuple[int, ...]
) -> Canvas:
    kernel_height, kernel_width = kernel_size
    row_stride = (width + kernel_width - 1) * LANES
    frame_stride = (height + kernel_height - 1) * row_stride
    frames = max(1, _L1_VECTORS * LANES // frame_stride)
    # An input pixel reaches the first pixel of its window through the filter's last tap.
    taps = [
        row * row_stride + column * LANES
        for row in reversed(range(kernel_height))
        for column in reversed(range(kernel_width))
    ]
    taps += [frames * frame_stride] * (-len(taps) % TAPS)  # these reach a second, unused canvas
    top_margin = kernel_height - 1 - padding[0]
    left_margin = kernel_width - 1 - padding[1]
    output_start = top_margin * row_stride + left_margin * LANES
    return Canvas(frames, frame_stride, row_stride, output_start, np.array(taps, np.int64))


def _sort_by_pixel(canvas: Canvas, channels: int, height: int, width: int) -> Sorting:
    """For the output: an event's source is its channel's weights, and the target is its window.

    There is a round of lists for each group of channels whose weights fit the L1 cache.
    """
    group_size = min(channels, _L1_VECTORS // TAPS)
    column, channel = np.divmod(np.arange(width * channels), channels)
    rows = canvas.frames * height
    windows = _row_starts(canvas, height)[:, None] + np.arange(width) * LANES
    return Sorting(
        list_of_row=np.arange(rows) * width,
        list_of_index=channel // group_size * rows * width + column,
        source_of_row=np.zeros(rows, np.int64),
        source_of_index=channel * len(canvas.taps) * LANES,
        target_of_list=np.tile(windows.ravel(), math.ceil(channels / group_size)),
        capacity=_spread_over_cache(group_size),
    )


def _sort_by_channel(canvas: Canvas, channels: int, height: int, width: int) -> Sorting:
    """For the gradient: an event's source is its window, and the target is its channel's weights.

    There is a round of lists for each band of the canvas's rows that fits the L1 cache.
    """
    rows = canvas.frames * height
    bands = math.ceil(canvas.frames * canvas.frame_stride / (_L1_VECTORS * LANES))
    band_rows = math.ceil(rows / bands)
    column, channel = np.divmod(np.arange(width * channels), channels)
    return Sorting(
        list_of_row=np.arange(rows) // band_rows * channels,
        list_of_index=channel,
        source_of_row=_row_starts(canvas, height),
        source_of_index=column * LANES,
        target_of_list=np.tile(np.arange(channels) * len(canvas.taps) * LANES, bands),
        capacity=_spread_over_cache(band_rows * width),
    )


def _row_starts(canvas: Canvas, height: int) -> np.ndarray:
    """Where the first window of each input row starts."""
    frame, row = np.divmod(np.arange(canvas.frames * height), height)
    return frame * canvas.frame_stride + row * canvas.row_stride


def _spread_over_cache(capacity: int) -> int:
    """Round a long list up to an odd number of cache lines, so that the lists do not collide."""
    if capacity <= _ITEMS_PER_LINE:
        return capacity
    return (math.ceil(capacity / _ITEMS_PER_LINE) | 1) * _ITEMS_PER_LINE
