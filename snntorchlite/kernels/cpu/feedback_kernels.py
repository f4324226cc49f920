"""The kernels that add a coupled layer's feedback to one time step's input.

Each computes `target = source + feedback(previous)` for a block [samples, size], where `previous`
is the output of the step before. The order of each sum does not depend on the block or on the
number of threads, so neither do the results.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import torch
from numba import float32, float64, int32, int64, uint64
from torch import Tensor

from ... import memory_pool
from . import jit
from .intrinsics import pointer, select, trailing_zeros, vectorise_freely
from .matrix_intrinsics import (
    TILE_ROWS,
    TILE_VECTORS,
    VECTOR_BYTES,
    make_tile_product,
    make_weighted_row_sum,
    nonzero_bits,
)

Method = Literal["spikes", "dense", "others", "others_transposed"]

WORD_BITS = 64  # the number of neurons whose spikes fit in one integer
_SHORT_TILE_ROWS = 2  # for the last few samples of a block

# Each of these is specialised for the number of vectors that ends its name.
_row_sum_1, _row_sum_2, _row_sum_3, _row_sum_4, _row_sum_8 = (
    make_weighted_row_sum(vectors) for vectors in (1, 2, 3, 4, 8)
)
_tall_tile_1, _tall_tile_2, _tall_tile_3 = (
    make_tile_product(TILE_ROWS, vectors) for vectors in (1, 2, 3)
)
_short_tile_1, _short_tile_2, _short_tile_3 = (
    make_tile_product(_SHORT_TILE_ROWS, vectors) for vectors in (1, 2, 3)
)


@cache
def compile_feedback(method: Method, dtype: torch.dtype) -> Any:
    """Compile a C function of (target, source, previous, samples, size, weights, bits, workspace).

    `samples` and `size` are counts, and the other arguments are addresses. Only the method
    "spikes" uses the last two.
    """
    item_bytes = dtype.itemsize
    float_type = {4: float32, 8: float64}[item_bytes]
    if method == "spikes":
        kernel = _make_spike_kernel(float_type, item_bytes)
    elif method == "dense":
        kernel = _make_dense_kernel(float_type, item_bytes)
    else:
        kernel = _make_inhibition_kernel(float_type, item_bytes, method == "others_transposed")
    return jit.native(*[int64] * 8)(kernel)


def _make_spike_kernel(float_type: Any, item_bytes: int) -> Callable[..., None]:
    """Each spike adds one row of the weights, which come from `pack_rows`.

    The spikes are also stored at `bits`, one bit each, unless that address is 0.
    """
    lanes = VECTOR_BYTES // item_bytes

    def add_spike_feedback(
        target: int,
        source: int,
        previous: int,
        samples: int,
        size: int,
        weights: int,
        bits: int,
        workspace: int,
    ) -> None:
        words = (size + WORD_BITS - 1) // WORD_BITS
        row_stride = (size + lanes - 1) // lanes * lanes
        # The list of rows to add, each with a factor. It starts with the row of the bias.
        factors = pointer(workspace, float_type)
        rows = pointer(workspace + item_bytes * (size + 1), int32)
        rows[0] = size
        factors[0] = 1
        for sample in range(samples):
            offset = sample * size * item_bytes
            outputs = pointer(previous + offset, float_type)
            row_count = 1
            for word in range(words):
                first = word * WORD_BITS
                spikes = uint64(0)
                for i in range(first, min(first + WORD_BITS, size), lanes):
                    spikes |= nonzero_bits(outputs, i, size - i) << uint64(i - first)
                if bits:
                    pointer(bits, uint64)[sample * words + word] = spikes
                while spikes:
                    neuron = first + int64(trailing_zeros(spikes))
                    rows[row_count] = neuron
                    factors[row_count] = outputs[neuron]
                    row_count += 1
                    spikes &= spikes - uint64(1)  # clears the lowest bit
            add_weighted_rows(
                pointer(target + offset, float_type),
                pointer(source + offset, float_type),
                pointer(weights, float_type),
                rows,
                factors,
                row_count,
                row_stride,
                size,
                lanes,
            )

    return add_spike_feedback


@jit.inline
def add_weighted_rows(
    target: Any,
    source: Any,
    matrix: Any,
    rows: Any,
    factors: Any,
    row_count: int,
    row_stride: int,
    size: int,
    lanes: int,
) -> None:
    """Compute target = source + Σ_k factors[k] · matrix[rows[k]], for rows of `size` elements.

    The first five arguments are pointers, and `lanes` is the number of elements in a vector.
    """
    column = 0
    while column < size:
        vectors_left = (size - column + lanes - 1) // lanes
        vectors = 8 if vectors_left >= 8 else min(vectors_left, 4)
        tail = size - column - (vectors - 1) * lanes
        sizes = column, tail, row_stride, row_count
        if vectors == 8:
            _row_sum_8(target, source, matrix, rows, factors, sizes)
        elif vectors == 4:
            _row_sum_4(target, source, matrix, rows, factors, sizes)
        elif vectors == 3:
            _row_sum_3(target, source, matrix, rows, factors, sizes)
        elif vectors == 2:
            _row_sum_2(target, source, matrix, rows, factors, sizes)
        else:
            _row_sum_1(target, source, matrix, rows, factors, sizes)
        column += vectors * lanes


def _make_dense_kernel(float_type: Any, item_bytes: int) -> Callable[..., None]:
    """A matrix product, computed tile by tile. The weights come from `pack_panels`."""
    lanes = VECTOR_BYTES // item_bytes

    def add_dense_feedback(
        target: int,
        source: int,
        previous: int,
        samples: int,
        size: int,
        weights: int,
        bits: int,
        workspace: int,
    ) -> None:
        targets = pointer(target, float_type)
        sources = pointer(source, float_type)
        outputs = pointer(previous, float_type)
        for column in range(0, size, TILE_VECTORS * lanes):
            panel = pointer(weights + column * (size + 1) * item_bytes, float_type)
            vectors = min(TILE_VECTORS, (size - column + lanes - 1) // lanes)
            tail = size - column - (vectors - 1) * lanes
            sample = 0
            while sample < samples:
                sizes = column, tail, size, sample, samples - 1
                is_tall = samples - sample > TILE_ROWS // 2
                if is_tall and vectors == 3:
                    _tall_tile_3(targets, sources, outputs, panel, sizes)
                elif is_tall and vectors == 2:
                    _tall_tile_2(targets, sources, outputs, panel, sizes)
                elif is_tall:
                    _tall_tile_1(targets, sources, outputs, panel, sizes)
                elif vectors == 3:
                    _short_tile_3(targets, sources, outputs, panel, sizes)
                elif vectors == 2:
                    _short_tile_2(targets, sources, outputs, panel, sizes)
                else:
                    _short_tile_1(targets, sources, outputs, panel, sizes)
                sample += TILE_ROWS if is_tall else _SHORT_TILE_ROWS

    return add_dense_feedback


def _make_inhibition_kernel(
    float_type: Any, item_bytes: int, transposed: bool
) -> Callable[..., None]:
    """The feedback weight · (Σ previous − previous), or its transpose, with a weight per neuron."""

    def add_inhibition(
        target: int,
        source: int,
        previous: int,
        samples: int,
        size: int,
        weights: int,
        bits: int,
        workspace: int,
    ) -> None:
        for offset in range(0, samples * size * item_bytes, size * item_bytes):
            _inhibit_sample(
                pointer(target + offset, float_type),
                pointer(source + offset, float_type),
                pointer(previous + offset, float_type),
                pointer(weights + offset, float_type),
                size,
                transposed,
                float_type(0),
            )

    return add_inhibition


@jit.helper
def _inhibit_sample(
    target: Any, source: Any, previous: Any, weight: Any, size: int, transposed: bool, zero: Any
) -> None:
    vectorise_freely()
    total = _sum_outputs(previous, weight, size, transposed, zero)
    for i in range(size):
        target[i] = source[i] + select(
            transposed, total - weight[i] * previous[i], weight[i] * (total - previous[i])
        )


@jit.helper_with_reordered_sums
def _sum_outputs(outputs: Any, weight: Any, size: int, weighted: bool, zero: Any) -> Any:
    total = zero  # it is passed in, because it sets the dtype of the sum
    for i in range(size):
        total += select(weighted, weight[i] * outputs[i], outputs[i])
    return total


def pack_rows(matrix: Tensor, bias: Tensor | None, vector_multiple: int = 1) -> Tensor:
    """Copy a square matrix [presynaptic, postsynaptic], and append the bias as a last row.

    Each row is padded with zeros to a multiple of `vector_multiple` vectors.
    """
    size = len(matrix)
    multiple = vector_multiple * VECTOR_BYTES // matrix.dtype.itemsize
    padded_size = (size + multiple - 1) // multiple * multiple
    rows = memory_pool.empty((size + 1, padded_size), matrix.dtype).zero_()
    rows[:size, :size] = matrix
    if bias is not None:
        rows[size, :size] = bias
    return rows


def pack_panels(matrix: Tensor, bias: Tensor | None) -> Tensor:
    """Like `pack_rows`, but split into panels as wide as a tile, which a tile reads in order."""
    width = TILE_VECTORS * VECTOR_BYTES // matrix.dtype.itemsize
    panels = pack_rows(matrix, bias, TILE_VECTORS).unflatten(1, (-1, width)).transpose(0, 1)
    return memory_pool.empty(panels.shape, matrix.dtype).copy_(panels)
