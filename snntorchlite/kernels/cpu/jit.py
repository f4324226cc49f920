"""numba's decorators with this project's options, and a cache that is safe to share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from filelock import FileLock

from ..._private_api import import_from_numba, set_numba_cache
from ...backends import compiler_errors_as_unfusable
from ..disk_cache import kernel_folder

_OPTIONS = {"error_model": "numpy"}  # division by zero gives inf or NaN, as in torch
_FunctionCache: Any = import_from_numba("FunctionCache")


class _SharedCache(_FunctionCache):
    """numba writes an index and its data apart, so processes take turns. Damage is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        with import_from_numba("global_compiler_lock"):
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(kernel_folder())
            try:
                super().__init__(function)
            finally:
                numba.config.CACHE_DIR = users_folder

    def load_overload(self, *args: Any) -> Any:
        with suppress(OSError), FileLock(kernel_folder() / "lock", timeout=10):
            try:
                return super().load_overload(*args)
            except Exception:
                self.flush()
        return None

    def save_overload(self, *args: Any) -> None:
        with suppress(OSError), FileLock(kernel_folder() / "lock", timeout=10):
            super().save_overload(*args)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls, and that runs without the GIL."""
    with compiler_errors_as_unfusable("numba"):
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
        dispatcher.compile = compiler_errors_as_unfusable("numba")(
            dispatcher.compile
        )  # at the first call
        return set_numba_cache(dispatcher, _SharedCache(function))


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def reordering(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be taken in another order, so that they vectorise."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "fastmath": {"reassoc"}}
    return numba.njit(**options, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that must vanish into its caller's loop, for the loop to vectorise."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options, **_OPTIONS)(function)


def native(*arguments: Any) -> Callable[[Callable[..., None]], Any]:
    """A function with the C calling convention, which is called by its `address`."""

    @compiler_errors_as_unfusable("numba")
    def compile_now(function: Callable[..., None]) -> Any:
        signature = arguments, numba.void
        compiled = import_from_numba("CFunc")(
            function, signature, locals={}, options=dict(_OPTIONS)
        )
        set_numba_cache(compiled, _SharedCache(function)).compile()
        return compiled

    return compile_now
