"""The peak memory of a training step, measured in a new process so that no earlier one counts."""

import ctypes
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from snntorchlite.errors import InputError

Step = Callable[..., Any]  # `step(small=True)` does the same on an input of almost no size
_M_MMAP_THRESHOLD = -3  # a parameter of glibc's `mallopt`


def peak_megabytes(make_step: Callable[..., Step], *arguments: Any) -> float:
    """How far two calls of `make_step(*arguments)` raise the resident memory of their process."""
    if sys.platform != "linux":
        raise InputError("it reads its peak memory from Linux's /proc")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, make_step, arguments).result()


def without_fragmentation(make_step: Callable[..., Step], *arguments: Any) -> Step:
    """Make the step in a process whose C library returns every large block as it is freed."""
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 1 << 17)
    return make_step(*arguments)


def _measure(make_step: Callable[..., Step], arguments: tuple[Any, ...]) -> float:
    step = make_step(*arguments)
    step(small=True)  # loads the libraries and the kernels
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status_megabytes("VmRSS")
    step()
    step()
    return _status_megabytes("VmHWM") - before


def _status_megabytes(name: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.partition(f"{name}:")[2].split()[0]) * 1024 / 1e6
