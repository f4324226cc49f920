"""The process's memory: refusing what would not fit, and keeping what is needed again."""

import ctypes
import platform
from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    available = psutil.virtual_memory().available
    for limit in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no container, or no limit
            available = min(available, int(Path(limit).read_text()))
    return available


def require_memory(size: int, what: str, remedy: str) -> None:
    if size > (available := available_bytes()):
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB of memory is "
            f"available; {remedy}"
        )


def keep_freed_memory() -> None:
    """Make glibc keep large blocks in this process, instead of faulting them in at every step."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4  # mallopt's parameters
        ctypes.CDLL(None).mallopt(most_mappings, 0)
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
