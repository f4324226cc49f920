"""Refusing what would not fit, before it is allocated."""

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


def require(size: int, what: str, remedy: str) -> None:
    if size > (available := available_bytes()):
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB of memory is "
            f"available; {remedy}"
        )
