"""Large CPU tensors, from memory that has been used before.

The C library hands large blocks back to the system when they are freed, and faulting them in again
takes longer than a kernel does. So up to 256 MiB of freed blocks are kept, as torch does on a GPU.
The blocks are torch's own, so a tensor on one can be resized and shared like any other.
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

from ..._private_api import storage_use_count

_SMALLEST, _KEPT = 1 << 18, 1 << 28  # bytes
_HUGE_PAGE = 1 << 21
_free: deque[UntypedStorage] = deque()  # used atomically, since any thread may free a tensor


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST or _UNUSED[0] is None:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _taken(size)
    tensor = torch.empty(0, dtype=dtype, device="cpu").set_(block).resize_(shape)
    weakref.finalize(tensor, _release, block).atexit = False
    return tensor


def _holders(block: UntypedStorage) -> tuple[int | None, int]:
    return storage_use_count(block), sys.getrefcount(block)


def _holders_of_unused() -> tuple[int | None, int]:
    block = UntypedStorage(0, device="cpu")
    return _holders(block)


_UNUSED = _holders_of_unused()


def _taken(size: int) -> UntypedStorage:
    with suppress(IndexError):
        for _ in range(len(_free)):
            block = _free.pop()
            # A tensor may have left an alias behind, or its memory with another process.
            if block.nbytes() == size and _holders(block) == _UNUSED and not block.is_shared():
                return block
            _free.appendleft(block)
    try:
        block = UntypedStorage(size, device="cpu")
    except RuntimeError:
        raise MemoryError(
            f"cannot allocate {size / 1e9:,.1f} GB; use a smaller batch or fewer steps"
        ) from None
    if sys.platform == "linux" and size >= 2 * _HUGE_PAGE:
        skipped = -block.data_ptr() % mmap.PAGESIZE
        start, length = ctypes.c_void_p(block.data_ptr() + skipped), ctypes.c_size_t(size - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return block


def _release(block: UntypedStorage) -> None:
    if block.nbytes() <= _KEPT:
        _free.append(block)
    with suppress(IndexError):
        while sum(block.nbytes() for block in tuple(_free)) > _KEPT:
            _free.popleft()
