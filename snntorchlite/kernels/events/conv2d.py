"""An event-driven convolution of stride 1, and the gradient of its weights.

An event is a nonzero input value. It adds its channel's weights to a window of the output. In the
backward pass, it adds that window of the output's gradient to the weights' gradient. So both passes
sort the events into lists that have one target, and sum each list in registers. `conv2d_layout`
says where everything lies.

The order of a frame's sums depends on neither the other frames nor the number of threads.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import uint64
from torch import Tensor
from torch.nn.functional import pad

from ...memory_pool import empty
from ..cpu import jit
from ..cpu.intrinsics import offset_pointer, pointer_to
from ..cpu.matrix_intrinsics import (
    TAPS,
    add_rows_to_window,
    add_windows_to_row,
    copy_lanes,
    list_nonzeros,
)
from ..cpu.threads import map_in_threads
from .aligned_arrays import aligned_zeros
from .conv2d_layout import LANES, Canvas, Sorting, plan_convolution

_TASKS_PER_THREAD = 4
# Each task has a sum of its own for the gradient. Their number must not depend on the threads.
_MAX_GRADIENT_TASKS = 16
_MIN_CANVASES_PER_GRADIENT_TASK = 8


class _Scratch(NamedTuple):
    """One task's memory."""

    pixels: np.ndarray  # the canvas
    indices: np.ndarray  # of the events in one row
    counts: np.ndarray  # [lists]
    sources: np.ndarray  # [lists, capacity]
    values: np.ndarray  # [lists, capacity]


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: tuple[int, ...],
    max_density: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Convolve x [frames, C, H, W] to [frames, rows, columns, filters].

    The sums are in float32. The padding must be smaller than a filter. A frame in which more than
    `max_density` of the values are events is left unwritten. The second result lists those frames.
    """
    filters, _, kernel_height, kernel_width = weight.shape
    rows = x.shape[2] + 2 * padding[0] - kernel_height + 1
    columns = x.shape[3] + 2 * padding[1] - kernel_width + 1
    output = empty((len(x), rows, columns, filters), torch.float32)
    canvas, sorting = plan_convolution(x.shape[1:], weight.shape[2:], tuple(padding), False)
    taps = weight.detach().float().flatten(2)
    taps = pad(taps, (0, len(canvas.taps) - taps.shape[2], 0, 0, 0, -filters % LANES))
    weights = taps.unflatten(0, (-1, LANES)).permute(0, 2, 3, 1).contiguous().numpy()
    biases = (
        np.zeros(filters, np.float32)
        if bias is None
        else bias.detach().float().contiguous().numpy()
    )
    frames, maps = _channels_last(x), output.numpy()
    max_events = int(max_density * frames[0].size)
    is_skipped = np.zeros(len(x), np.bool_)

    def run_task(task: slice) -> None:
        arrays = frames[task], weights, biases, maps[task], is_skipped[task]
        _convolve_frames(*arrays, max_events, canvas, sorting, _make_scratch(canvas, sorting))

    tasks = _split_frames(len(x), _TASKS_PER_THREAD * torch.get_num_threads(), canvas.frames)
    map_in_threads(run_task, tasks)
    return _contiguous_as(output, x.dtype), torch.from_numpy(np.flatnonzero(is_skipped))


def weight_gradient(
    x: Tensor, grad: Tensor, weight_shape: torch.Size, padding: tuple[int, ...]
) -> Tensor:
    """The weight's gradient, from that of the output, `grad` [frames, filters, rows, columns]."""
    filters, channels, kernel_height, kernel_width = weight_shape
    canvas, sorting = plan_convolution(x.shape[1:], weight_shape[2:], tuple(padding), True)
    tasks = _split_frames(
        len(x), _MAX_GRADIENT_TASKS, _MIN_CANVASES_PER_GRADIENT_TASK * canvas.frames
    )
    shape = len(tasks), math.ceil(filters / LANES), channels, len(canvas.taps), LANES
    task_sums = empty(shape, torch.float32)
    frames, maps, sums = _channels_last(x), _channels_last(grad), task_sums.numpy()

    def run_task(number: int) -> None:
        task, scratch = tasks[number], _make_scratch(canvas, sorting)
        sums[number] = 0
        _sum_gradient(frames[task], maps[task], sums[number], canvas, sorting, scratch)

    map_in_threads(run_task, range(len(tasks)))
    taps = task_sums.sum(0).permute(0, 3, 1, 2).flatten(0, 1)
    return taps[:filters, :, : kernel_height * kernel_width].reshape(weight_shape).to(x.dtype)


def _channels_last(maps: Tensor) -> np.ndarray:
    """As contiguous float32 [frames, H, W, C]."""
    return _contiguous_as(maps.detach().permute(0, 2, 3, 1), torch.float32).numpy()


def _contiguous_as(maps: Tensor, dtype: torch.dtype) -> Tensor:
    if maps.dtype == dtype and maps.is_contiguous():
        return maps
    return empty(maps.shape, dtype).copy_(maps)


def _split_frames(frames: int, most_tasks: int, multiple: int) -> list[slice]:
    size = math.ceil(frames / most_tasks / multiple) * multiple
    return [slice(first, first + size) for first in range(0, frames, size)]


def _make_scratch(canvas: Canvas, sorting: Sorting) -> _Scratch:
    lists = len(sorting.target_of_list)
    return _Scratch(
        aligned_zeros(2 * canvas.frames * canvas.frame_stride, np.float32),
        np.empty(len(sorting.list_of_index) + LANES, np.uint32),
        np.empty(lists, np.uint32),
        np.empty((lists, sorting.capacity), np.int32),
        np.empty((lists, sorting.capacity), np.float32),
    )


@jit.kernel
def _convolve_frames(
    frames: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    output: np.ndarray,
    is_skipped: np.ndarray,
    max_events: int,
    canvas: Canvas,
    sorting: Sorting,
    scratch: _Scratch,
) -> None:
    """Write `output` [frames, rows, columns, filters], except for the frames that it skips."""
    _, rows, columns, filters = output.shape
    frame_size = frames[0].size
    on_canvas = np.empty(canvas.frames, np.int64)
    count = 0
    for frame in range(len(frames)):
        if max_events < frame_size:
            is_skipped[frame] = _has_more_events(frames, frame, max_events)
        on_canvas[count] = frame
        count += not is_skipped[frame]
        if count == 0 or (count < canvas.frames and frame < len(frames) - 1):
            continue

        _sort_events(frames, on_canvas[:count], sorting, scratch)
        for vector in range(len(weights)):
            first_filter = vector * LANES
            shape = rows, columns, filters - first_filter
            for slot in range(count):
                bias = pointer_to(biases, first_filter), 0, 0
                _copy_pixels(_canvas_frame(canvas, scratch, slot), bias, shape)
            _sum_lists(weights[vector], canvas, sorting, scratch, True)
            for slot in range(count):
                maps = _output_frame(output, on_canvas[slot], first_filter)
                _copy_pixels(maps, _canvas_frame(canvas, scratch, slot), shape)
        count = 0


@jit.kernel
def _sum_gradient(
    frames: np.ndarray,
    grad: np.ndarray,
    sums: np.ndarray,
    canvas: Canvas,
    sorting: Sorting,
    scratch: _Scratch,
) -> None:
    """Add the weights' gradient to `sums`, from `grad` [frames, rows, columns, filters]."""
    _, rows, columns, filters = grad.shape
    for first in range(0, len(frames), canvas.frames):
        on_canvas = np.arange(first, min(first + canvas.frames, len(frames)))
        _sort_events(frames, on_canvas, sorting, scratch)
        for vector in range(len(sums)):
            first_filter = vector * LANES
            shape = rows, columns, filters - first_filter
            for slot in range(len(on_canvas)):
                maps = _output_frame(grad, on_canvas[slot], first_filter)
                _copy_pixels(_canvas_frame(canvas, scratch, slot), maps, shape)
            _sum_lists(sums[vector], canvas, sorting, scratch, False)


@jit.inline_without_allocation
def _has_more_events(frames: np.ndarray, frame: int, limit: int) -> bool:
    _, height, width, channels = frames.shape
    events = 0
    for row in range(height):
        values = pointer_to(frames, (frame * height + row) * width * channels)
        for i in range(width * channels):
            events += values[i] != 0
        if events > limit:
            return True
    return False


@jit.inline_without_allocation
def _sort_events(
    frames: np.ndarray, on_canvas: np.ndarray, sorting: Sorting, scratch: _Scratch
) -> None:
    """Fill the lists with the events of the frames whose numbers are `on_canvas`."""
    _, height, width, channels = frames.shape
    row_size = width * channels
    for number in range(len(scratch.counts)):
        scratch.counts[number] = 0
    for slot in range(len(on_canvas)):
        for row in range(height):
            values = pointer_to(frames, (on_canvas[slot] * height + row) * row_size)
            found = 0
            for i in range(0, row_size, LANES):
                found += list_nonzeros(pointer_to(scratch.indices, found), values, i, row_size - i)
            first_list = sorting.list_of_row[slot * height + row]
            first_source = sorting.source_of_row[slot * height + row]
            for event in range(found):
                index = scratch.indices[event]
                number = uint64(first_list + sorting.list_of_index[index])
                end = scratch.counts[number]
                scratch.sources[number, end] = first_source + sorting.source_of_index[index]
                scratch.values[number, end] = values[index]
                scratch.counts[number] = end + 1


@jit.inline_without_allocation
def _sum_lists(
    weights: np.ndarray, canvas: Canvas, sorting: Sorting, scratch: _Scratch, onto_canvas: bool
) -> None:
    """For one vector of filters, add the events' weights to the canvas, or the other way round."""
    pixels = pointer_to(scratch.pixels, 0)
    for first_tap in range(0, len(canvas.taps), TAPS):
        taps = pointer_to(canvas.taps, first_tap)
        rows = pointer_to(weights, first_tap * LANES)
        for number in range(len(scratch.counts)):
            count = scratch.counts[number]
            if count == 0:
                continue
            target = sorting.target_of_list[number]
            sources = pointer_to(scratch.sources, number * sorting.capacity)
            values = pointer_to(scratch.values, number * sorting.capacity)
            if onto_canvas:
                window = offset_pointer(pixels, target)
                add_rows_to_window(window, rows, taps, sources, values, count)
            else:
                row = offset_pointer(rows, target)
                add_windows_to_row(row, pixels, taps, sources, values, count)


# A frame of one vector of filters is a pointer, the stride of its rows and that of its columns.


@jit.inline_without_allocation
def _canvas_frame(canvas: Canvas, scratch: _Scratch, slot: int) -> tuple[Any, int, int]:
    start = slot * canvas.frame_stride + canvas.output_start
    return pointer_to(scratch.pixels, start), canvas.row_stride, LANES


@jit.inline_without_allocation
def _output_frame(maps: np.ndarray, frame: int, first_filter: int) -> tuple[Any, int, int]:
    _, rows, columns, filters = maps.shape
    start = frame * rows * columns * filters + first_filter
    return pointer_to(maps, start), columns * filters, filters


@jit.helper
def _copy_pixels(
    target: tuple[Any, int, int], source: tuple[Any, int, int], shape: tuple[int, int, int]
) -> None:
    """Copy [rows, columns, lanes], which is up to one vector for each pixel."""
    rows, columns, lanes = shape
    for row in range(rows):
        for column in range(columns):
            to = offset_pointer(target[0], row * target[1] + column * target[2])
            origin = offset_pointer(source[0], row * source[1] + column * source[2])
            if lanes >= LANES:  # a constant count needs no mask, which is slow on some processors
                copy_lanes(to, origin, LANES)
            else:
                copy_lanes(to, origin, lanes)
