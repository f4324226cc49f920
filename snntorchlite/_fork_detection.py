"""Whether this process is a fork. The package imports this first, so that it knows the parent."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_IMPORTER = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among the kernel's flags in /proc/<pid>/stat


def is_fork() -> bool:
    return _is_fork(os.getpid())


@cache
def _is_fork(process: int) -> bool:
    with suppress(OSError, ValueError, IndexError):  # Linux also knows of a fork before the import
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        if int(flags) & _FORKED_WITHOUT_EXEC:
            return True
    return process != _IMPORTER
