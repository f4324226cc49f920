"""A convolution of binary spikes for inference: each output sums weights in vector registers.

For each row of the output, the kernel lists the spikes in the input rows under it, column by
column. The spikes in one window are then a contiguous range of that list. Each entry of the list
is the offset of the weights that the spike selects, which are one number for each filter.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cpu import jit
from ..cpu.intrinsics import offset_pointer, pointer_to
from ..cpu.matrix_intrinsics import VECTOR_BYTES, list_spike_indices, make_row_sum
from ..cpu.memory_pool import empty
from ..cpu.threads import map_in_threads
from .aligned_arrays import FLOAT32_BYTES

_LANES = VECTOR_BYTES // FLOAT32_BYTES
_TASKS_PER_THREAD = 4


def convolve(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: tuple[int, ...],
    padding: tuple[int, ...],
) -> Tensor | None:
    """Convolve float32 x [frames, C, H, W] to [frames, rows, columns, filters].

    Returns None if x holds a value other than 0 and 1.
    """
    filters, _, kernel_height, kernel_width = weight.shape
    # The layout is [kernel columns, kernel rows, channels, filters padded to whole vectors].
    weights = pad(weight.detach().permute(3, 2, 1, 0), (0, -filters % _LANES)).contiguous()
    reads, windows = _build_index_tables(
        x.shape[1:], (kernel_height, kernel_width), stride, padding, weights.shape[3]
    )
    output = empty((len(x), len(reads), len(windows), filters), x.dtype)
    bias = x.new_zeros(filters) if bias is None else bias.detach().contiguous()
    frames = x.detach().permute(0, 2, 3, 1).contiguous().flatten(1)
    arrays = [tensor.numpy() for tensor in (frames, weights, bias, output)]
    tasks = min(len(x), _TASKS_PER_THREAD * torch.get_num_threads())
    task_was_binary = []

    def run_task(task: int) -> None:
        frame_range = len(x) * task // tasks, len(x) * (task + 1) // tasks
        reads_per_row = reads.shape[1]
        spike_list = np.zeros((reads_per_row + 1) * _LANES, np.int32)
        read_starts = np.zeros(reads_per_row + 1, np.int64)
        is_binary = _convolve_frames(*arrays, reads, windows, spike_list, read_starts, frame_range)
        task_was_binary.append(is_binary)

    map_in_threads(run_task, range(tasks))
    return output if all(task_was_binary) else None


@lru_cache(256)
def _build_index_tables(
    frame_shape: tuple[int, ...],
    kernel_size: tuple[int, int],
    stride: tuple[int, ...],
    padding: tuple[int, ...],
    padded_filters: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Precompute the kernel's index arithmetic. A read loads one vector of a pixel's channels.

    Returns:
        reads: [output rows, reads, 3]. For each read: its offset in the frame, its offset in the
            weights for a window that starts at column 0, and the number of channels that remain.
        windows: [output columns, 3]. For each window: its first read, the read after its last, and
            what to subtract from the weight offsets because it does not start at column 0.
    """
    channels, height, width = frame_shape
    kernel_height, kernel_width = kernel_size
    tops = np.arange(-padding[0], height + padding[0] - kernel_height + 1, stride[0])
    lefts = np.arange(-padding[1], width + padding[1] - kernel_width + 1, stride[1])

    top, column, kernel_row, channel = np.meshgrid(
        tops, range(width), range(kernel_height), range(0, channels, _LANES), indexing="ij"
    )
    row = top + kernel_row
    is_inside = (row >= 0) & (row < height)  # a read in the padding loads nothing
    frame_offset = ((row * width + column) * channels + channel) * is_inside
    weight_offset = ((column * kernel_height + kernel_row) * channels + channel) * padded_filters
    remaining_channels = (channels - channel) * is_inside
    reads = np.stack([frame_offset, weight_offset, remaining_channels], -1)

    reads_per_column = channel[0, 0].size
    first_read = lefts.clip(0, width) * reads_per_column
    end_read = (lefts + kernel_width).clip(0, width) * reads_per_column
    weight_shift = lefts * kernel_height * channels * padded_filters
    windows = np.stack([first_read, end_read, weight_shift], -1)
    return reads.reshape(len(tops), -1, 3).astype(np.int64), windows.astype(np.int64)


@jit.helper
def _list_spikes(
    spikes: Any, read_starts: Any, frame: Any, reads: Any, read_count: int, padded_filters: int
) -> bool:
    """List the spikes under one output row, and where each read's spikes start in that list.

    Returns whether all the values were 0 or 1.
    """
    total = 0
    all_binary = True
    for n in range(read_count):
        frame_offset = reads[3 * n]
        weight_offset = reads[3 * n + 1]
        length = reads[3 * n + 2]
        found, is_binary = list_spike_indices(
            offset_pointer(spikes, total),
            offset_pointer(frame, frame_offset),
            length,
            weight_offset,
            padded_filters,
        )
        total += found
        all_binary &= is_binary
        read_starts[n + 1] = total
    return all_binary


def _make_row_summer(vectors: int) -> Any:
    """Make the function that computes one output row, for this many vectors of filters."""
    sum_weights = make_row_sum(vectors)

    @jit.helper
    def sum_row(
        output: Any,
        bias: Any,
        weights: Any,
        spikes: Any,
        read_starts: Any,
        windows: Any,
        sizes: tuple[int, int, int],
    ) -> None:
        columns, filters, filters_in_last_vector = sizes
        for column in range(columns):
            first_spike = read_starts[windows[3 * column]]
            shifted_weights = offset_pointer(weights, -windows[3 * column + 2])
            spike_count = read_starts[windows[3 * column + 1]] - first_spike
            sum_weights(
                offset_pointer(output, column * filters),
                bias,
                shifted_weights,
                offset_pointer(spikes, first_spike),
                spike_count,
                filters_in_last_vector,
            )

    return sum_row


_sum_row_1_vector = _make_row_summer(1)
_sum_row_2_vectors = _make_row_summer(2)
_sum_row_4_vectors = _make_row_summer(4)


@jit.kernel
def _convolve_frames(
    frames: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    output: np.ndarray,
    reads: np.ndarray,
    windows: np.ndarray,
    spike_buffer: np.ndarray,
    read_starts_buffer: np.ndarray,
    frame_range: tuple[int, int],
) -> bool:
    """Write the output for a range of frames, and return whether they held only 0 and 1."""
    _, rows, columns, filters = output.shape
    read_count = reads.shape[1]
    spikes = pointer_to(spike_buffer, 0)
    read_starts = pointer_to(read_starts_buffer, 0)
    all_binary = True
    for frame in range(frame_range[0], frame_range[1]):
        for row in range(rows):
            values = pointer_to(frames, frame * frames.shape[1])
            row_reads = pointer_to(reads, 3 * read_count * row)
            all_binary &= _list_spikes(
                spikes, read_starts, values, row_reads, read_count, weights.shape[3]
            )
            row_offset = (frame * rows + row) * columns * filters
            first_filter = 0
            while first_filter < filters:
                pointers = (
                    pointer_to(output, row_offset + first_filter),
                    pointer_to(bias, first_filter),
                    pointer_to(weights, first_filter),
                    spikes,
                    read_starts,
                    pointer_to(windows, 0),
                )
                # Only the last vector of a group may be partly filled.
                remaining = filters - first_filter
                if remaining > 3 * _LANES:
                    _sum_row_4_vectors(*pointers, (columns, filters, remaining - 3 * _LANES))
                    first_filter += 4 * _LANES
                elif remaining > _LANES:
                    _sum_row_2_vectors(*pointers, (columns, filters, remaining - _LANES))
                    first_filter += 2 * _LANES
                else:
                    _sum_row_1_vector(*pointers, (columns, filters, remaining))
                    first_filter += _LANES
    return all_binary
