"""The choice between the fast kernels and the plain PyTorch loops that define them."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Literal, get_args
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor

Backend = Literal["auto", "fused", "reference"]

# Whose code each type of device runs. With "cuda" for "cpu", the GPU's runs without a GPU.
ROUTES = {"cpu": "cpu", "cuda": "cuda"}


class _Selected(threading.local):  # torch.compile follows this, unlike a ContextVar
    def __init__(self) -> None:  # it would not guard a default on the class
        self.name: Backend = "auto"


_selected = _Selected()
_warned: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


class FusionError(RuntimeError):
    """A module cannot run on its fast kernels, and the backend is "fused"."""


class SlowPathWarning(UserWarning):
    """Something runs, with the right result, more slowly than it could."""


class Unfusable(Exception):
    """There is no kernel for this. The message completes "... cannot use its fast kernels:"."""


@contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Choose how modules run inside a `with` block, in the calling thread.

    "auto" (the default) uses the fast kernels, and warns once where it cannot. "fused" raises
    `FusionError` there instead. "reference" runs plain PyTorch loops over `step`. Those last two
    also keep a backward pass in the calling thread, which a GPU's would otherwise leave.
    """
    if name not in get_args(Backend):
        raise ValueError(f"unknown backend {name!r}; use one of {', '.join(get_args(Backend))}")
    before, _selected.name = _selected.name, name
    is_free = name == "auto" or torch.compiler.is_compiling()
    try:
        with nullcontext() if is_free else torch.autograd.set_multithreading_enabled(False):
            yield
    finally:
        _selected.name = before


def selected_backend() -> Backend:
    return _selected.name


def on_cpu_route(x: Tensor) -> bool:
    return x.is_cpu and ROUTES["cpu"] == "cpu"


def report_fallback(module: object, reason: str) -> None:
    """Report that `module` takes its slow path: an error under "fused", else one warning."""
    message = f"{type(module).__name__} cannot use its fast kernels: {reason}"
    if selected_backend() == "fused":
        raise FusionError(f'{message}. Use snn.backend("auto") to allow the plain loop.')
    _warn(module, f'{message}. It runs the plain loop; snn.backend("reference") does so silently.')


def _warn(module: object, message: str) -> None:
    if message not in (given := _warned.setdefault(module, set())):
        given.add(message)
        warnings.warn(message, SlowPathWarning, stacklevel=5)


def use_event_kernels(module: object, x: Tensor) -> bool:
    """Whether a network that is event-driven on the CPU runs so. On a GPU, it warns once."""
    if selected_backend() != "reference" and not on_cpu_route(x):
        _warn(
            module,
            f"{type(module).__name__} has no path made for a GPU: it launches dozens of operations "
            "for each step there. Its event-driven kernels on the CPU are likely to be faster.",
        )
    return selected_backend() != "reference" and on_cpu_route(x)


@contextmanager
def compiler_errors_as_unfusable(compiler: str) -> Iterator[None]:
    """Whatever goes wrong in a compiler leaves the plain loop to run."""
    try:
        yield
    except (Unfusable, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise Unfusable(f"{compiler} failed ({type(error).__name__}: {cause})") from error


@contextmanager
def fall_back_on_failure(report: Callable[[str], None]) -> Iterator[None]:
    """Load and run kernels. If there are none, report why, and go on after the block."""
    try:
        yield
    except Unfusable as refusal:
        report(str(refusal))
    except (ImportError, OSError) as error:
        report(f"numba cannot be loaded ({error})")


def with_current_backend(report: Callable[[str], None]) -> Callable[[str], None]:
    """`report` for another thread, under the backend that this one has chosen by then."""
    return partial(_report_as, vars(_selected), report)


def _report_as(chosen: dict[str, Backend], report: Callable[[str], None], reason: str) -> None:
    with backend(chosen["name"] if _selected.name == "auto" else _selected.name):
        report(reason)


def fallback_reporter(module: object) -> Callable[[str], None]:
    """`report_fallback` for that module. An autograd graph can hold it, and not the module."""
    return partial(_report, ref(module), type(module).__name__)


def _report(module: "ref[object]", name: str, reason: str) -> None:
    alive = module()
    report_fallback(type(name, (), {})() if alive is None else alive, reason)
