"""Allocates large CPU tensors from a pool of memory that has been used before.

The C library returns large blocks to the system when they are freed, and the page faults on their
next use take longer than a kernel does. So up to 256 MiB of freed blocks are kept, much as torch
does on a GPU. The blocks are ordinary storages, so their tensors can be resized and shared.
"""

import ctypes
import math
import mmap
import sys
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, UntypedStorage

from ._private_api import storage_use_count
from .backends import on_cpu_route

_MIN_BLOCK_BYTES = 256 * 2**10
_MAX_POOL_BYTES = 256 * 2**20
_HUGE_PAGE_BYTES = 2 * 2**20
# Any thread may free a tensor, so only the deque's atomic operations are used. An IndexError from
# one of them means that another thread has emptied it.
_free_blocks: deque[UntypedStorage] = deque()


def _reference_counts(block: UntypedStorage) -> tuple[int | None, int]:
    """Count the references to a storage in C++ (None if this torch cannot tell) and in Python."""
    return storage_use_count(block), sys.getrefcount(block)


def _measure_unused_counts() -> tuple[int | None, int]:
    block = UntypedStorage(0, device="cpu")  # held by one local variable, as in `_take_block`
    return _reference_counts(block)


_UNUSED_COUNTS = _measure_unused_counts()
_CAN_COUNT_REFERENCES = _UNUSED_COUNTS[0] is not None


def allocate(like: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Allocate an uninitialised tensor on the device of `like`."""
    if on_cpu_route(like) and type(like) is Tensor:  # a subclass may be a fake tensor
        return empty(shape, dtype)
    return like.new_empty(shape, dtype=dtype)


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Like `torch.empty` on the CPU. A large tensor's memory joins the pool when it is freed."""
    size = math.prod(shape) * dtype.itemsize
    if size < _MIN_BLOCK_BYTES or not _CAN_COUNT_REFERENCES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _take_block(size)
    tensor = torch.empty(0, dtype=dtype, device="cpu").set_(block).resize_(shape)
    weakref.finalize(tensor, _release_block, block).atexit = False
    return tensor


def _take_block(size: int) -> UntypedStorage:
    """Take a block of exactly `size` bytes from the pool, or allocate one."""
    with suppress(IndexError):
        for _ in range(len(_free_blocks)):
            block = _free_blocks.pop()
            # The block's tensor is gone, but an alias or another process may still use its memory.
            if (
                block.nbytes() == size
                and _reference_counts(block) == _UNUSED_COUNTS
                and not block.is_shared()
            ):
                return block
            _free_blocks.appendleft(block)
    try:
        block = UntypedStorage(size, device="cpu")
    except RuntimeError:
        raise MemoryError(
            f"cannot allocate {size / 1e9:,.1f} GB; use a smaller batch or fewer steps"
        ) from None
    if sys.platform == "linux" and size >= 2 * _HUGE_PAGE_BYTES:
        # Huge pages mean fewer page faults. The range has to start at a page boundary.
        to_boundary = -block.data_ptr() % mmap.PAGESIZE
        start = ctypes.c_void_p(block.data_ptr() + to_boundary)
        length = ctypes.c_size_t(size - to_boundary)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return block


def _release_block(block: UntypedStorage) -> None:
    """Add a block to the pool, and drop other blocks until the pool is within its limit."""
    if block.nbytes() <= _MAX_POOL_BYTES:
        _free_blocks.append(block)
    with suppress(IndexError):
        while sum(free.nbytes() for free in tuple(_free_blocks)) > _MAX_POOL_BYTES:
            _free_blocks.popleft()
