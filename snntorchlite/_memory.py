"""Checks that large allocations fit in memory, and tunes the C allocator for training."""

import ctypes
import platform
from contextlib import suppress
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
    libc_name, _ = platform.libc_ver()
    if libc_name == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, _MAX_KEPT_BYTES)
