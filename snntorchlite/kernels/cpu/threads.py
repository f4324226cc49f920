"""Threads for kernels, as many as `torch.get_num_threads()`.

numba's own are not used: each of its threading layers fails either after a fork or under calls
from several Python threads.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import torch

from ..._fork_detection import is_fork
from ..._private_api import torch_library_file

T = TypeVar("T")
R = TypeVar("R")

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)


def map_in_threads(function: Callable[[T], object], tasks: Iterable[T]) -> None:
    """Run tasks that mostly release the GIL. They start in order."""
    waiting = list(tasks)
    queue = iter(waiting)
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for task in queue:
                function(task)
                if errors:
                    break
        except BaseException as error:
            errors.append(error)

    run_team(_Callback(work), 0, max(1, min(torch.get_num_threads(), len(waiting))))
    if errors:
        first: BaseException = errors[0]
        while isinstance(first, SystemError) and first.__cause__:  # numba's wrapping of Ctrl-C
            first = first.__cause__
        raise first


def run_in_step(function: Callable[[int], R], threads: int, give_up: Callable[[], None]) -> R:
    """Run `function(thread)` in threads that wait for each other, and return the first's result.

    If one fails or is interrupted, `give_up` must make the others return.
    """

    def guarded(thread: int) -> R:
        try:
            return function(thread)
        except BaseException:
            give_up()
            raise

    others = []
    try:
        for thread in range(1, threads):
            others.append(_pool(os.getpid()).submit(guarded, thread))
        result = function(0)
    except BaseException:
        give_up()
        raise
    finally:
        _wait_out(others)
    for other in others:
        other.result()
    return result


def run_team(function: Any, argument: int, threads: int) -> None:
    """Call the ctypes `function(argument)` in up to `threads` threads at once.

    torch's OpenMP threads spin for a while after each operation. Borrowing them costs
    microseconds, while threads of our own would have to compete with them for the cores.
    """
    if threads == 1:
        function(argument)
    elif parallel := borrowed_threads():
        parallel(function, argument, threads, 0)
    else:
        others = []
        try:
            for _ in range(1, threads):
                others.append(_pool(os.getpid()).submit(function, argument))
            function(argument)
        finally:  # the work is shared out as it goes, so none is left for a latecomer
            _wait_out([other for other in others if not other.cancel()])


def borrowed_threads() -> Any:
    """The call that runs torch's OpenMP threads, if there is one. They do not survive a fork."""
    return None if is_fork() else _openmp_parallel()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A thread starts only when none is idle, so no task queues behind one that waits for it."""
    return ThreadPoolExecutor(sys.maxsize, "snntorchlite")


def _wait_out(tasks: list[Any]) -> None:
    """Even through Ctrl-C, since they write to memory that the caller is about to free."""
    try:
        for task in tasks:
            task.exception()
    except KeyboardInterrupt:
        wait(tasks)
        raise


@cache
def _openmp_parallel() -> Any:
    if sys.platform != "linux":
        return None
    parallel = getattr(ctypes.CDLL(torch_library_file()), "GOMP_parallel", None)
    if parallel is not None:
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
    return parallel
