"""Checks that large allocations fit in memory, and tunes the C allocator for training."""

import ctypes
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

# A container's memory limit, under cgroup v2 and under cgroup v1.
_CONTAINER_LIMIT_FILES = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)

# Parameters of glibc's `mallopt`, as named in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_MAX_KEPT_BYTES = 1 << 30
_MAX_UNUSED_BYTES = 64 << 20


def available_bytes() -> int:
    """The machine's available memory, or the container's limit if that is lower."""
    available = psutil.virtual_memory().available
    for limit_file in _CONTAINER_LIMIT_FILES:
        with suppress(OSError, ValueError):  # there is no container, or it has no limit
            available = min(available, int(Path(limit_file).read_text()))
    return available


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless `size` bytes are available. The two texts go into its message."""
    available = available_bytes()
    if size > available:
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB of memory is "
            f"available; {remedy}"
        )


def keep_freed_memory() -> None:
    """Make glibc reuse large freed blocks instead of returning them to the operating system.

    Otherwise every training step pays for the page faults of its large tensors again.
    """
    if libc := _load_glibc():
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, _MAX_KEPT_BYTES)


class HeapTrimmer:
    """Keeps the free memory in glibc's heap from raising the process's peak.

    A small allocation that lives long can take a corner of a large freed block. The next large
    tensor then does not fit, and the heap grows by a block whose memory nothing uses. Returning
    that memory costs page faults later, so it is done only when the process nears a new peak.
    """

    def __init__(self) -> None:
        self._ceiling = 0

    def trim_if_needed(self) -> None:
        libc = _load_glibc()
        if libc is not None and _resident_bytes() > self._ceiling:
            libc.malloc_trim(0)
            self._ceiling = max(self._ceiling, _resident_bytes() + _MAX_UNUSED_BYTES)


def _resident_bytes() -> int:
    return psutil.Process().memory_info().rss


@cache
def _load_glibc() -> ctypes.CDLL | None:
    libc_name, _ = platform.libc_ver()
    return ctypes.CDLL(None) if libc_name == "glibc" else None
