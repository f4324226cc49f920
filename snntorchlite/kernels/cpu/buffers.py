"""Large CPU tensors, from memory that has been used before.

The C library hands large blocks back to the system when they are freed, and faulting them in again
takes longer than a kernel does. So up to 256 MiB of freed blocks are kept, as torch does on a GPU.
"""

import math
import mmap
import weakref
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

_SMALLEST, _KEPT = 1 << 18, 1 << 28  # bytes
_free: deque[mmap.mmap] = deque()  # every use of it is atomic, since any thread may free a tensor


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST:
        return torch.empty(shape, dtype=dtype, device="cpu")
    block = _taken(size)
    owner = np.frombuffer(block, np.uint8)  # dies with the tensor's storage
    weakref.finalize(owner, _release, block).atexit = False
    return torch.frombuffer(owner, dtype=dtype).resize_(shape)


def _taken(size: int) -> mmap.mmap:
    with suppress(IndexError):
        for _ in range(len(_free)):
            if len(block := _free.pop()) == size:
                return block
            _free.appendleft(block)
    try:
        block = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)  # private, also after a fork
    except OSError:
        raise MemoryError(
            f"cannot allocate {size / 1e9:,.1f} GB; use a smaller batch or fewer steps"
        ) from None
    with suppress(AttributeError, OSError):  # Linux only
        block.madvise(mmap.MADV_HUGEPAGE)
    return block


def _release(block: mmap.mmap) -> None:
    if len(block) <= _KEPT:
        _free.append(block)
    with suppress(IndexError):
        while sum(map(len, tuple(_free))) > _KEPT:
            _free.popleft()
