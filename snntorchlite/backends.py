"""The choice between the fast kernels and the plain PyTorch loops that define them."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal, get_args
from weakref import WeakKeyDictionary, ref

Backend = Literal["auto", "fused", "reference"]


class _Selected(threading.local):  # torch.compile follows this, unlike a ContextVar
    def __init__(self) -> None:  # it would not guard a default on the class
        self.name: Backend = "auto"


_selected = _Selected()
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
    before, _selected.name = _selected.name, name
    try:
        yield
    finally:
        _selected.name = before


def selected_backend() -> Backend:
    return _selected.name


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


def reporter(module: object) -> Callable[[str], None]:
    """`fall_back` for that module, in a form that a graph can hold without keeping it alive."""
    return partial(_report, ref(module), type(module).__name__)


def _report(module: "ref[object]", name: str, reason: str) -> None:
    alive = module()
    fall_back(type(name, (), {})() if alive is None else alive, reason)
