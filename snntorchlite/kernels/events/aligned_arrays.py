"""Arrays that start on a cache line and hold whole vectors, so that no vector spans two lines."""

import numpy as np

from ..cpu import jit
from ..cpu.intrinsics import VECTOR_FLOATS

CACHE_LINE_BYTES = 64
FLOAT32_BYTES = 4


def round_up_to_vectors(count: int) -> int:
    """The smallest multiple of `VECTOR_FLOATS` that is at least `count`."""
    return (count + VECTOR_FLOATS - 1) // VECTOR_FLOATS * VECTOR_FLOATS


def aligned_zeros(count: int, dtype: type) -> np.ndarray:
    """Like `np.zeros`, but the array starts on a cache line."""
    size = count * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype)


@jit.inline
def aligned_view(array: np.ndarray) -> np.ndarray:
    """A view that starts on a cache line, for use in compiled code.

    The items must have four bytes. The view is `VECTOR_FLOATS` items shorter than the array, so
    allocate that many more.
    """
    start = -np.int64(array.ctypes.data) % CACHE_LINE_BYTES // FLOAT32_BYTES
    return array[start : start + len(array) - VECTOR_FLOATS]
