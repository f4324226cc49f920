"""What a neuron must know of the call that it is inside, across the user's own `forward`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._checks import has_values


class _Context(threading.local):  # torch.compile follows this, unlike a ContextVar
    def __init__(self) -> None:  # it would not guard a default on the class
        self.router: Any = None  # the `Carrier` of the `snn.run` under way
        self.fold: tuple[int, int] | None = None  # T and the batch, while they are one axis
        self.taps: Any = None  # what listens to single steps
        self.in_forward: tuple[Any, ...] = ()  # neurons whose overridden `forward` is running
        self.keeps_layout = False  # whether the caller takes channels-last output
        self.is_probing = False  # whether layers run only to show their output's shape


context = _Context()


@contextmanager
def within(**values: Any) -> Iterator[None]:
    before = {name: getattr(context, name) for name in values}
    for name, value in values.items():
        setattr(context, name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(context, name, value)


@contextmanager
def probing(x: Tensor) -> Iterator[None]:
    """For a trial on `x` that nothing should count, and that uses up no random numbers."""
    devices = [x.device] if x.is_cuda else []
    with (
        within(is_probing=True),
        torch.random.fork_rng(devices) if has_values(x) else nullcontext(),
    ):
        yield
