"""numba's decorators with this project's options, and a cache that processes can share safely."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from filelock import FileLock

from ..._private_api import NO_REFERENCE_COUNTS, import_from_numba, set_numba_cache
from ...backends import compiler_errors_as_unfusable
from .. import compile_log
from ..disk_cache import kernel_folder

_OPTIONS = {"error_model": "numpy"}  # division by zero gives inf or NaN, as in torch
# Python never calls a helper, so numba need not compile wrappers for it.
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_FunctionCache: Any = import_from_numba("FunctionCache")


class _SharedCache(_FunctionCache):
    """numba's function cache, moved to our folder and guarded by a lock.

    numba writes its index and its data separately, so processes have to take turns. A damaged
    entry counts as a miss.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        with import_from_numba("global_compiler_lock"):
            previous_folder = numba.config.CACHE_DIR
            numba.config.CACHE_DIR = str(kernel_folder())
            try:
                super().__init__(function)
            finally:
                numba.config.CACHE_DIR = previous_folder

    def load_overload(self, *args: Any) -> Any:
        compiled = None
        with suppress(OSError), _cache_lock():
            try:
                compiled = super().load_overload(*args)
            except Exception:
                self.flush()
        if compiled is None:  # numba compiles it next
            compile_log.log_once()
        return compiled

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError), _cache_lock():
            super().save_overload(*args)


def _cache_lock() -> FileLock:
    return FileLock(kernel_folder() / "lock", timeout=10)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that is called from Python, and that runs without the GIL."""
    with compiler_errors_as_unfusable("numba"):
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
        # numba compiles at the first call, so errors have to be converted there too.
        dispatcher.compile = compiler_errors_as_unfusable("numba")(dispatcher.compile)
        return set_numba_cache(dispatcher, _SharedCache(function))


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that is called only from compiled code."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def helper_with_reordered_sums(function: Callable[..., Any]) -> Any:
    """Compile a helper that may add up its sums in another order, so that they vectorise."""
    return numba.njit(fastmath={"reassoc"}, **_HELPER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that is always inlined, so that the loop that calls it can vectorise."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def inline_without_allocation(function: Callable[..., Any]) -> Any:
    """Like `inline`, for a helper that neither makes nor returns an array.

    numba then counts no references to its arguments, which can take longer than a short helper.
    """
    return numba.njit(forceinline=True, **NO_REFERENCE_COUNTS, **_HELPER_OPTIONS)(function)


def native(*argument_types: Any) -> Callable[[Callable[..., None]], Any]:
    """Compile a function now, with the C calling convention. It is called through its `address`."""

    @compiler_errors_as_unfusable("numba")
    def compile_now(function: Callable[..., None]) -> Any:
        signature = argument_types, numba.void
        c_function_class = import_from_numba("CFunc")
        c_function = c_function_class(function, signature, locals={}, options=dict(_OPTIONS))
        set_numba_cache(c_function, _SharedCache(function)).compile()
        return c_function

    return compile_now
