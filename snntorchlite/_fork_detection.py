"""Detects whether this process was forked from another one.

The package imports this module at once, so that it records the process id before any later fork.
"""

import os
from functools import cache
from pathlib import Path

_PID_AT_IMPORT = os.getpid()

# In Linux's /proc/<pid>/stat: the position of the flags among the fields after the command's name,
# and the flag PF_FORKNOEXEC.
_FLAGS_FIELD = 6
_FORKED_WITHOUT_EXEC = 0x40


def is_fork() -> bool:
    """True if this process is a fork that has not started a new program since."""
    return _is_fork(os.getpid())


@cache  # by process id, because a forked child inherits the cache
def _is_fork(pid: int) -> bool:
    return _has_linux_fork_flag() or pid != _PID_AT_IMPORT


def _has_linux_fork_flag() -> bool:
    """Unlike the process id, this flag also reveals a fork before the package was imported."""
    try:
        status = Path("/proc/self/stat").read_bytes()
        # The command's name is in parentheses, and may itself contain spaces and parentheses.
        _, _, fields = status.rpartition(b")")
        flags = int(fields.split()[_FLAGS_FIELD])
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC)
