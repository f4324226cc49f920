"""Runs a model or a function eagerly, although it was given to `torch.compile`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import nn

from ._private_api import is_compile_wrapper, is_compiled_module, is_compiler_loaded


def unwrap_compiled(model: nn.Module) -> nn.Module:
    """The module that was given to `torch.compile`, or else the module itself."""
    while is_compile_wrapper(model):
        model = next(model.children())
    return model


def without_compilation(model: nn.Module) -> AbstractContextManager[Any]:
    """Run the model's compiled parts eagerly, since a graph cannot report to hooks outside it."""
    if torch.compiler.is_compiling() or not any(map(is_compiled_module, model.modules())):
        return nullcontext()
    return force_eager()


def never_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which `torch.compile` will leave alone with all that it calls."""
    return torch.compiler.disable(function) if is_compiler_loaded() else function


class _ForceEager:
    """torch's stance is global, so the first thread to enter sets it and the last one resets it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._stance = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._stance.close()


force_eager = _ForceEager()
