"""An event-driven convolution of stride 1 for training, and the gradients of its parameters.

An event is a nonzero input value. The output is accumulated on a canvas [rows, columns, filters]
whose margin is wide enough for every event's window. Each row of a window is contiguous there, so
an event adds a few vectors of the flipped filters to the canvas. In the backward pass the canvas
holds the output's gradient, and an event adds its window to the gradient of the flipped filters.
"""

from typing import Any

import numpy as np
import torch
from numba import int64, uint64
from torch import Tensor
from torch.nn.functional import pad

from ..cpu import jit
from ..cpu.intrinsics import (
    VECTOR_FLOATS,
    add_vector,
    copy_bytes,
    pointer_to,
    trailing_zeros,
    vectorise_freely,
)
from ..cpu.matrix_intrinsics import VECTOR_BYTES, nonzero_bits
from ..cpu.memory_pool import empty
from ..cpu.threads import map_in_threads
from .aligned_arrays import FLOAT32_BYTES, round_up_to_vectors

# The frames are split into a fixed number of tasks, so the thread count cannot change any sum.
_TASKS = 16
_LANES = VECTOR_BYTES // FLOAT32_BYTES
_MASK_BITS = 64  # events are found with a bit mask over this many input values at a time


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, ...]) -> Tensor:
    """Convolve float32 x [frames, C, H, W] to [frames, rows, columns, filters].

    The padding must be smaller than a filter.
    """
    filters, _, kernel_height, kernel_width = weight.shape
    rows = x.shape[2] + 2 * padding[0] - kernel_height + 1
    columns = x.shape[3] + 2 * padding[1] - kernel_width + 1
    output = empty((len(x), rows, columns, filters), x.dtype)
    # The layout is [channels, kernel rows, kernel columns × filters padded to whole vectors].
    flipped = weight.detach().flip(2, 3).permute(1, 2, 3, 0).flatten(2)
    flipped = pad(flipped, (0, -flipped.shape[2] % VECTOR_FLOATS)).contiguous().view(1, -1)
    if bias is None:
        bias_row = x.new_zeros(1, columns * filters)
    else:
        bias_row = bias.detach().repeat(1, columns)
    task_weights = flipped.expand(_TASKS, -1)
    task_bias_rows = bias_row.expand(_TASKS, -1)
    _run_in_threads(x, weight.shape, padding, output, task_weights, task_bias_rows, backward=False)
    return output


def compute_gradients(
    x: Tensor, grad: Tensor, weight_shape: torch.Size, padding: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The gradients of the weight and the bias, from `grad` [frames, filters, rows, columns]."""
    filters, channels, kernel_height, kernel_width = weight_shape
    row_length = kernel_width * filters
    task_weights = x.new_zeros(_TASKS, channels * kernel_height * round_up_to_vectors(row_length))
    task_bias_rows = x.new_zeros(_TASKS, grad.shape[3] * filters)
    grad = grad.permute(0, 2, 3, 1).contiguous()
    _run_in_threads(x, weight_shape, padding, grad, task_weights, task_bias_rows, backward=True)

    flipped = task_weights.sum(0).view(channels, kernel_height, -1)[..., :row_length]
    grad_weight = flipped.unflatten(2, (kernel_width, filters)).permute(3, 0, 1, 2).flip(2, 3)
    grad_bias = task_bias_rows.view(-1, filters).sum(0)
    return grad_weight, grad_bias


def _run_in_threads(
    x: Tensor,
    weight_shape: torch.Size,
    padding: tuple[int, ...],
    output: Tensor,
    task_weights: Tensor,
    task_bias_rows: Tensor,
    backward: bool,
) -> None:
    """Run `_process_frames` on every task's frames, with that task's weights and bias row."""
    filters, channels, kernel_height, kernel_width = weight_shape
    _, _, height, width = x.shape
    row_length = kernel_width * filters
    padded_row_length = task_weights.shape[1] // (channels * kernel_height)
    canvas_stride = (width + kernel_width - 1) * filters
    canvas_size = (height + kernel_height - 1) * canvas_stride + VECTOR_FLOATS
    top_margin = kernel_height - 1 - padding[0]
    left_margin = kernel_width - 1 - padding[1]
    output_start = top_margin * canvas_stride + left_margin * filters
    layout = kernel_height, row_length, padded_row_length, canvas_stride, output_start, canvas_size

    channel, row, column = torch.meshgrid(
        torch.arange(channels), torch.arange(height), torch.arange(width), indexing="ij"
    )
    weight_offsets = channel * kernel_height * padded_row_length
    canvas_offsets = row * canvas_stride + column * filters
    offsets = torch.stack([weight_offsets, canvas_offsets], -1)
    if x.permute(0, 2, 3, 1).is_contiguous():  # channels-last input is read without a copy
        x = x.permute(0, 2, 3, 1)
        offsets = offsets.permute(1, 2, 0, 3)
    frame_array = x.detach().contiguous().flatten(1).numpy()
    offset_array = offsets.contiguous().view(-1, 2).numpy()
    output_array = output.detach().flatten(2).numpy()

    def run_task(task: int) -> None:
        frame_range = len(x) * task // _TASKS, len(x) * (task + 1) // _TASKS
        weights = task_weights[task].numpy()
        bias_row = task_bias_rows[task].numpy()
        _process_frames(
            frame_array,
            offset_array,
            output_array,
            weights,
            bias_row,
            frame_range,
            layout,
            backward,
        )

    map_in_threads(run_task, range(_TASKS))


@jit.helper
def _add_into(target: Any, source: Any, count: int) -> None:
    vectorise_freely()
    for i in range(count):
        target[i] += source[i]


@jit.kernel
def _process_frames(
    frames: np.ndarray,
    offsets: np.ndarray,
    output: np.ndarray,
    weights: np.ndarray,
    bias_row: np.ndarray,
    frame_range: tuple[int, int],
    layout: tuple[int, ...],
    backward: bool,
) -> None:
    """Run the forward or the backward pass for a range of frames.

    The forward pass writes `output`. The backward pass reads the output's gradient from it, and
    adds the parameters' gradients to `weights` and `bias_row`.

    Args:
        frames: [frames, values] the input.
        offsets: [values, 2] where each value's channel starts in `weights`, and where its window
            starts on the canvas.
        output: [frames, rows, columns × filters].
        weights: the flipped filters, flattened.
        bias_row: [columns × filters] the bias, repeated for one row of the output.
    """
    kernel_height, row_length, padded_row_length, canvas_stride, output_start, canvas_size = layout
    canvas = np.zeros(canvas_size, np.float32)
    frame_size = frames.shape[1]
    output_rows = output.shape[1]
    row_bytes = FLOAT32_BYTES * len(bias_row)
    for frame in range(frame_range[0], frame_range[1]):
        values = pointer_to(frames, frame * frame_size)

        # Fill the canvas with the bias, or with the output's gradient.
        for row in range(output_rows):
            canvas_row = canvas.ctypes.data + FLOAT32_BYTES * (output_start + row * canvas_stride)
            output_offset = (frame * output_rows + row) * len(bias_row)
            if backward:
                copy_bytes(
                    canvas_row, output.ctypes.data + FLOAT32_BYTES * output_offset, row_bytes
                )
                _add_into(pointer_to(bias_row, 0), pointer_to(output, output_offset), len(bias_row))
            else:
                copy_bytes(canvas_row, bias_row.ctypes.data, row_bytes)

        for start in range(0, frame_size, _MASK_BITS):
            mask = uint64(0)
            for i in range(start, min(start + _MASK_BITS, frame_size), _LANES):
                mask |= nonzero_bits(values, i, frame_size - i) << uint64(i - start)
            while mask:
                event = uint64(start + int64(trailing_zeros(mask)))
                weight_at = offsets[event, 0]
                canvas_at = offsets[event, 1]
                value = values[event]
                # Infinity times the zeros that pad a row of weights would put NaN on the canvas.
                # So a value that is not finite takes the scalar loop, and no vector.
                is_finite = value - value == 0
                vector_length = padded_row_length if backward or is_finite else 0
                for _ in range(kernel_height):
                    for i in range(0 if vector_length else row_length):
                        canvas[canvas_at + i] += value * weights[weight_at + i]
                    for i in range(0, vector_length, VECTOR_FLOATS):
                        if backward:
                            add_vector(weights, weight_at + i, canvas, canvas_at + i, value)
                        else:
                            add_vector(canvas, canvas_at + i, weights, weight_at + i, value)
                    weight_at += padded_row_length
                    canvas_at += canvas_stride
                mask &= mask - uint64(1)  # clear the lowest set bit

        if not backward:
            for row in range(output_rows):
                canvas_offset = output_start + row * canvas_stride
                output_row = output.ctypes.data + (frame * output_rows + row) * row_bytes
                copy_bytes(
                    output_row, canvas.ctypes.data + FLOAT32_BYTES * canvas_offset, row_bytes
                )
