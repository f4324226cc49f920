"""The choice between the fast kernels and the plain PyTorch loops that define them."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, get_args
from weakref import WeakKeyDictionary

Backend = Literal["auto", "fused", "reference"]

_selected: ContextVar[Backend] = ContextVar("backend", default="auto")
_warned: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


class FusionError(RuntimeError):
    """A module cannot run on its fast kernels, and the backend is "fused"."""


class SlowPathWarning(UserWarning):
    """Something runs, with the right result, more slowly than it could."""


@contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Choose how modules run inside a `with` block, in the calling thread.

    "auto" (the default) uses the fast kernels, and warns once where it cannot. "fused" raises
    `FusionError` there instead. "reference" runs plain PyTorch loops over `step`.
    """
    if name not in get_args(Backend):
        raise ValueError(f"unknown backend {name!r}; use one of {', '.join(get_args(Backend))}")
    if (torch := sys.modules.get("torch")) and torch.compiler.is_compiling():
        yield  # the compiler always follows the plain loops, and cannot trace a ContextVar
        return
    token = _selected.set(name)
    try:
        yield
    finally:
        _selected.reset(token)


def selected_backend() -> Backend:
    return _selected.get()


def fall_back(module: object, reason: str) -> None:
    """Report that `module` takes its slow path: an error under "fused", else one warning."""
    message = f"{type(module).__name__} cannot use its fast kernels: {reason}"
    if selected_backend() == "fused":
        raise FusionError(f'{message}. Use snn.backend("auto") to allow the plain loop.')
    reasons = _warned.setdefault(module, set())
    if reason not in reasons:
        reasons.add(reason)
        warnings.warn(
            f'{message}. It runs the plain loop; snn.backend("reference") does so silently.',
            SlowPathWarning,
            stacklevel=4,
        )
