"""Runs kernels in several threads, at most `torch.get_num_threads()`.

numba's own threads are not used, because each of its threading layers fails either after a fork
or when it is called from several Python threads.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import torch

from ..._fork_detection import is_fork
from ..._private_api import torch_library_file

T = TypeVar("T")
R = TypeVar("R")

_CFunction = ctypes.CFUNCTYPE(None, ctypes.c_int64)


def map_in_threads(function: Callable[[T], object], tasks: Iterable[T]) -> None:
    """Call `function` on each task, starting them in order. It should release the GIL."""
    tasks = list(tasks)
    queue = iter(tasks)
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for task in queue:
                function(task)
                if errors:
                    break
        except BaseException as error:  # an exception cannot pass through a C callback
            errors.append(error)

    run_in_threads(_CFunction(work), 0, max(1, min(torch.get_num_threads(), len(tasks))))
    if errors:
        cause: BaseException = errors[0]
        while isinstance(cause, SystemError) and cause.__cause__:  # numba wraps Ctrl-C like this
            cause = cause.__cause__
        raise cause


def map_in_order(function: Callable[[T, Callable[[], object]], object], tasks: Sequence[T]) -> None:
    """Like `map_in_threads`, with a second argument that waits until the task before has ended."""
    if len(tasks) == 1:
        function(tasks[0], lambda: None)
        return
    ended = [threading.Event() for _ in range(len(tasks) + 1)]
    ended[0].set()

    def run_task(number: int) -> None:
        try:
            function(tasks[number], ended[number].wait)
        finally:
            ended[number + 1].set()

    map_in_threads(run_task, range(len(tasks)))


def run_in_lockstep(function: Callable[[int], R], threads: int, give_up: Callable[[], None]) -> R:
    """Run `function(thread)` in exactly that many threads, and return the result of thread 0.

    The threads may wait for each other. If one of them fails or is interrupted, `give_up` is
    called, and it must make the others return.
    """

    def run_or_give_up(thread: int) -> R:
        try:
            return function(thread)
        except BaseException:
            give_up()
            raise

    futures = []
    try:
        for thread in range(1, threads):
            futures.append(_thread_pool(os.getpid()).submit(run_or_give_up, thread))
        result = function(0)
    except BaseException:
        give_up()
        raise
    finally:
        _wait_for_all(futures)
    for future in futures:
        future.result()  # raises the thread's exception, if it had one
    return result


def run_in_threads(function: Any, argument: int, threads: int) -> None:
    """Call the ctypes `function(argument)` in up to `threads` threads at once.

    The calls must take their work from a shared queue, because there may be fewer of them.

    torch's OpenMP threads are used if possible. They spin for a while after each operation, so
    starting them takes microseconds, and other threads would compete with them for the cores.
    """
    if threads == 1:
        function(argument)
    elif run_with_openmp := find_openmp_runner():
        run_with_openmp(function, argument, threads, 0)
    else:
        futures = []
        try:
            for _ in range(1, threads):
                futures.append(_thread_pool(os.getpid()).submit(function, argument))
            function(argument)
        finally:  # the queue is empty by now, so calls that have not started are cancelled
            _wait_for_all([future for future in futures if not future.cancel()])


def find_openmp_runner() -> Any:
    """The C function that runs work on torch's OpenMP threads, or None if that is not possible."""
    return None if is_fork() else _openmp_parallel()  # those threads do not survive a fork


@cache
def _openmp_parallel() -> Any:
    if sys.platform != "linux":
        return None
    parallel = getattr(ctypes.CDLL(torch_library_file()), "GOMP_parallel", None)
    if parallel is not None:
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
    return parallel


@cache
def _thread_pool(pid: int) -> ThreadPoolExecutor:
    """One pool for each process. It starts a thread only when none is idle.

    Its size is unlimited, so a task is never queued behind another that is waiting for it.
    """
    return ThreadPoolExecutor(sys.maxsize, "snntorchlite")


def _wait_for_all(futures: list[Future[Any]]) -> None:
    """Wait even after Ctrl-C, because the threads write to memory that the caller will free."""
    try:
        for future in futures:
            future.exception()
    except KeyboardInterrupt:
        wait(futures)
        raise
