"""Computes the gradient of recurrent weights from spikes that are stored as bits.

Spikes are sparse, so this adds up only the rows at which a neuron fired, in place of a matrix
product.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import torch
from numba import int64, uint64
from torch import Tensor

from ... import memory_pool
from . import jit
from .feedback_kernels import WORD_BITS, add_weighted_rows
from .intrinsics import flush_denormals, pointer_to, restore_denormals, trailing_zeros
from .matrix_intrinsics import VECTOR_BYTES
from .threads import map_in_threads

# The gradient is processed in windows of rows, which should stay in the L2 cache.
_WINDOW_BYTES = 2**17
_MIN_WINDOW_ROWS = 64
_MAX_WINDOW_ROWS = 1024
_MIN_WORK_PER_THREAD = 2**18  # elements of the gradient
_BIAS_COST = 10  # summing all rows is about as much work as the sums of this many neurons
_LIST_PADDING = 16  # lists that are a power of two apart would evict each other from the cache


def sum_gradient_over_spikes(spike_bits: Tensor, grad: Tensor) -> Tensor:
    """For each neuron, sum the rows of `grad` [rows, size] at which the neuron fired.

    `spike_bits` is [rows, words]. The result is [size + 1, size], and its last row is the sum of
    all rows, for the bias. Each sum belongs to one thread, so its order is always the same.
    """
    rows, size = grad.shape
    sums = memory_pool.empty((size + 1, size), grad.dtype).zero_()
    window = _WINDOW_BYTES // (size * grad.dtype.itemsize)
    window = min(_MAX_WINDOW_ROWS, max(_MIN_WINDOW_ROWS, window))
    threads = max(1, min(torch.get_num_threads(), rows * size // _MIN_WORK_PER_THREAD, size))
    # The last thread gets fewer neurons, because it also has the bias.
    boundaries = [min(size, (size + _BIAS_COST) * thread // threads) for thread in range(threads)]
    boundaries.append(size + 1)
    bits_array = spike_bits.numpy().view(np.uint64)
    grad_array = grad.numpy()
    ones = np.ones(window, grad_array.dtype)
    sum_range = partial(_sum_for_neurons, bits_array, grad_array, sums.numpy(), ones)
    map_in_threads(sum_range, pairwise(boundaries))
    return sums


@jit.kernel
def _sum_for_neurons(
    spike_bits: np.ndarray,
    grad: np.ndarray,
    sums: np.ndarray,
    ones: np.ndarray,
    neuron_range: tuple[int, int],
) -> None:
    """Fill that range of the rows of `sums`. `ones` has a factor of 1 for each row of a window."""
    first, stop = neuron_range
    rows, size = grad.shape
    window = len(ones)
    # For each neuron, the rows of the current window at which it fired, and their number.
    spike_rows = np.empty((stop - first, window + _LIST_PADDING), np.int32)
    spike_counts = np.zeros(stop - first, np.int64)
    previous_mode = flush_denormals()
    has_bias = stop > size
    if has_bias:  # the bias is like a neuron that always fires
        spike_rows[-1, :window] = np.arange(window)

    for start in range(0, rows, window):
        length = min(window, rows - start)
        spike_counts[:] = 0
        spike_counts[-1] = length if has_bias else 0
        for word in range(first // WORD_BITS, (min(stop, size) + WORD_BITS - 1) // WORD_BITS):
            # The bits from `low` up to `high` belong to this thread's neurons.
            low = max(first - word * WORD_BITS, 0)
            high = min(stop - word * WORD_BITS, WORD_BITS)
            mask = (~uint64(0) >> uint64(WORD_BITS - high)) & (~uint64(0) << uint64(low))
            for row in range(length):
                # With unsigned indices, numba leaves out its test for negative ones.
                spikes = spike_bits[uint64(start + row), uint64(word)] & mask
                while spikes:
                    neuron = uint64(word * WORD_BITS - first + int64(trailing_zeros(spikes)))
                    spike_rows[neuron, uint64(spike_counts[neuron])] = row
                    spike_counts[neuron] += 1
                    spikes &= spikes - uint64(1)  # clears the lowest bit
        for index in range(stop - first):
            total = pointer_to(sums, (first + index) * size)
            add_weighted_rows(
                total,
                total,
                pointer_to(grad, start * size),
                pointer_to(spike_rows, index * spike_rows.shape[1]),
                pointer_to(ones, 0),
                spike_counts[index],
                size,
                size,
                VECTOR_BYTES // ones.itemsize,
            )
    restore_denormals(previous_mode)
