"""What one step's output adds to the next step's input, and the gradient of the weights.

Each product is `target = source + f(previous)`, for a block of samples [rows, size]. A sum has one
order, whatever the block and the number of threads.
"""

from functools import cache, partial
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import torch
from numba import int32, int64, uint64
from torch import Tensor

from . import jit
from .intrinsics import (
    flush_denormals,
    pointer,
    pointer_to,
    restore_denormals,
    select,
    trailing_zeros,
    vectorise_freely,
)
from .memory_pool import empty
from .threads import map_in_threads
from .tiles import TILE_ROWS, TILE_VECTORS, VECTOR_BYTES, gathering, multiplying, nonzero_bits

WORD = 64  # neurons whose spikes are the bits of one integer
_WINDOW_BYTES = 1 << 17  # of the gradient, which stay in the second-level cache
_WORK_PER_THREAD = 1 << 18  # neuron-steps

_gather1, _gather2, _gather3, _gather4, _gather8 = map(gathering, (1, 2, 3, 4, 8))
_tall1, _tall2, _tall3, _low1, _low2, _low3 = (
    multiplying(height, count) for height in (TILE_ROWS, 2) for count in (1, 2, 3)
)


@jit.inline
def _add_rows(
    target: Any,
    source: Any,
    matrix: Any,
    rows: Any,
    factors: Any,
    terms: int,
    stride: int,
    size: int,
    lanes: int,
) -> None:
    column = 0
    while column < size:
        left = (size - column + lanes - 1) // lanes
        count = 8 if left >= 8 else min(left, 4)
        sizes = column, size - column - (count - 1) * lanes, stride, terms
        if count == 8:
            _gather8(target, source, matrix, rows, factors, sizes)
        elif count == 4:
            _gather4(target, source, matrix, rows, factors, sizes)
        elif count == 3:
            _gather3(target, source, matrix, rows, factors, sizes)
        elif count == 2:
            _gather2(target, source, matrix, rows, factors, sizes)
        else:
            _gather1(target, source, matrix, rows, factors, sizes)
        column += count * lanes


@cache
def product(kind: str, dtype: torch.dtype) -> Any:
    """A C function of (target, source, previous, rows, size, weights, fired, spare): addresses."""
    real, item = numba.from_dtype(np.dtype(f"f{dtype.itemsize}")), dtype.itemsize
    lanes = VECTOR_BYTES // item

    def spikes(target, source, previous, rows, size, weights, fired, spare):  # type: ignore[no-untyped-def]
        """Each spike adds a row of `as_rows`, and is noted in `fired` unless that is 0."""
        words, stride = (size + WORD - 1) // WORD, (size + lanes - 1) // lanes * lanes
        factors, chosen = pointer(spare, real), pointer(spare + item * (size + 1), int32)
        chosen[0], factors[0] = size, 1
        for row in range(rows):
            at, terms = row * size * item, 1
            values = pointer(previous + at, real)
            for word in range(words):
                bits, first = uint64(0), word * WORD
                for i in range(first, min(first + WORD, size), lanes):
                    bits |= nonzero_bits(values, i, size - i) << uint64(i - first)
                if fired:
                    pointer(fired, uint64)[row * words + word] = bits
                while bits:
                    neuron = first + int64(trailing_zeros(bits))
                    chosen[terms], factors[terms] = neuron, values[neuron]
                    terms, bits = terms + 1, bits & (bits - uint64(1))
            into, onto = pointer(target + at, real), pointer(source + at, real)
            _add_rows(
                into, onto, pointer(weights, real), chosen, factors, terms, stride, size, lanes
            )

    def dense(target, source, previous, rows, size, weights, fired, spare):  # type: ignore[no-untyped-def]
        """A matrix product with `as_panels`."""
        into, onto, left = pointer(target, real), pointer(source, real), pointer(previous, real)
        for column in range(0, size, TILE_VECTORS * lanes):
            panel = pointer(weights + column * (size + 1) * item, real)
            count, row = min(TILE_VECTORS, (size - column + lanes - 1) // lanes), 0
            while row < rows:
                sizes = column, size - column - (count - 1) * lanes, size, row, rows - 1
                is_tall = rows - row > TILE_ROWS // 2
                if is_tall and count == 3:
                    _tall3(into, onto, left, panel, sizes)
                elif is_tall and count == 2:
                    _tall2(into, onto, left, panel, sizes)
                elif is_tall:
                    _tall1(into, onto, left, panel, sizes)
                elif count == 3:
                    _low3(into, onto, left, panel, sizes)
                elif count == 2:
                    _low2(into, onto, left, panel, sizes)
                else:
                    _low1(into, onto, left, panel, sizes)
                row += TILE_ROWS if is_tall else 2

    weighs_first = kind == "others backward"

    def others(target, source, previous, rows, size, weights, fired, spare):  # type: ignore[no-untyped-def]
        """weight · (Σ previous − previous), or its transpose. Each neuron has its own weight."""
        for at in range(0, rows * size * item, size * item):
            into, onto = pointer(target + at, real), pointer(source + at, real)
            values, weight = pointer(previous + at, real), pointer(weights + at, real)
            _add_others(into, onto, values, weight, size, weighs_first, real(0))

    return jit.native(*[int64] * 8)({"spikes": spikes, "dense": dense}.get(kind, others))


@jit.reordering
def _total(values: Any, weight: Any, size: int, weighs: bool, total: Any) -> Any:
    for i in range(size):
        total += select(weighs, weight[i] * values[i], values[i])
    return total


@jit.helper
def _add_others(
    target: Any, source: Any, values: Any, weight: Any, size: int, weighs_first: bool, zero: Any
) -> None:
    vectorise_freely()
    total = _total(values, weight, size, weighs_first, zero)
    for i in range(size):
        target[i] = source[i] + select(
            weighs_first, total - weight[i] * values[i], weight[i] * (total - values[i])
        )


def as_rows(matrix: Tensor, bias: Tensor | None, multiple: int = 1) -> Tensor:
    """[size + 1, whole vectors]: the matrix [source, target], and the bias below it."""
    size, lanes = len(matrix), multiple * VECTOR_BYTES // matrix.dtype.itemsize
    rows = empty((size + 1, -(-size // lanes) * lanes), matrix.dtype).zero_()
    rows[:size, :size] = matrix
    if bias is not None:
        rows[size, :size] = bias
    return rows


def as_panels(matrix: Tensor, bias: Tensor | None) -> Tensor:
    """`as_rows`, cut into strips of a tile's width, so that a tile reads memory in order."""
    width = TILE_VECTORS * VECTOR_BYTES // matrix.dtype.itemsize
    panels = as_rows(matrix, bias, TILE_VECTORS).unflatten(1, (-1, width)).transpose(0, 1)
    return empty(panels.shape, matrix.dtype).copy_(panels)


def gradient_over_spikes(fired: Tensor, grad: Tensor) -> Tensor:
    """[size + 1, size]: for each neuron, the sum of the rows of `grad` at which it has a bit set.

    The last is the sum of all rows. Threads own neurons, so each sum has one order.
    """
    rows, size = grad.shape
    sums = empty((size + 1, size), grad.dtype).zero_()
    window = min(1024, max(64, _WINDOW_BYTES // (size * grad.dtype.itemsize)))
    threads = max(1, min(torch.get_num_threads(), rows * size // _WORK_PER_THREAD, size))
    # The sum of all rows is about as much work as ten neurons'.
    edges = [min(size, (size + 10) * n // threads) for n in range(threads)] + [size + 1]
    arrays = (
        fired.numpy().view(np.uint64),
        grad.numpy(),
        sums.numpy(),
        np.ones(window, grad.numpy().dtype),
    )
    map_in_threads(partial(_sum_over_spikes, *arrays), pairwise(edges))
    return sums


@jit.kernel
def _sum_over_spikes(
    fired: np.ndarray, grad: np.ndarray, sums: np.ndarray, ones: np.ndarray, own: tuple[int, int]
) -> None:
    (first, last), (rows, size), window = own, grad.shape, len(ones)
    lists = np.empty((last - first, window + 16), np.int32)  # not a power of two apart
    counts, mode = np.zeros(last - first, np.int64), flush_denormals()
    if last > size:
        lists[-1, :window] = np.arange(window)
    for start in range(0, rows, window):
        length = min(window, rows - start)
        counts[:] = 0
        counts[-1] = length if last > size else 0
        for word in range(first // WORD, (min(last, size) + WORD - 1) // WORD):
            low, high = max(first - word * WORD, 0), min(last - word * WORD, WORD)
            mine = (~uint64(0) >> uint64(WORD - high)) & (~uint64(0) << uint64(low))
            for row in range(length):
                bits = fired[uint64(start + row), uint64(word)] & mine
                while bits:
                    neuron = uint64(word * WORD - first + int64(trailing_zeros(bits)))
                    lists[neuron, uint64(counts[neuron])] = row
                    counts[neuron] += 1
                    bits &= bits - uint64(1)
        for n in range(last - first):
            total, terms = pointer_to(sums, (first + n) * size), pointer_to(grad, start * size)
            chosen, factors = pointer_to(lists, n * lists.shape[1]), pointer_to(ones, 0)
            _add_rows(
                total,
                total,
                terms,
                chosen,
                factors,
                counts[n],
                size,
                size,
                VECTOR_BYTES // ones.itemsize,
            )
    restore_denormals(mode)
