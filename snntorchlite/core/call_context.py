"""What a neuron needs to know about the call that it is inside, across the user's own `forward`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from .._torch_utils import preserve_random_state


class _CallContext(threading.local):  # torch.compile can trace this, but not a ContextVar
    def __init__(self) -> None:  # torch.compile would not guard a default on the class
        # The `StateRouter` of the `snn.run` that is under way.
        self.router: Any = None
        # Its `TracedNetwork`, if it has `eligibility=True`.
        self.eligibility: Any = None
        # T and the batch size, while they are folded into one axis.
        self.folded_shape: tuple[int, int] | None = None
        # Inside a network from `snn.spiking`: the axis of the current neuron's input that they are
        # folded into, and a function that finds it by a trial, until that has been done.
        self.folded_axis = 0
        self.find_folded_axes: Any = None
        # An object whose `after_step(module, output, state)` is called after every `step`.
        self.step_listener: Any = None
        # The neurons whose overridden `forward` is running.
        self.in_custom_forward: tuple[Any, ...] = ()
        # While `overridden_forward` guesses: neurons whose `forward` has recorded by `run`.
        self.callers_of_run: list[Any] | None = None
        # Whether the caller accepts output that is channels-last, and not contiguous.
        self.keeps_layout = False
        # Whether layers are running only to show the shape of their output.
        self.is_probing = False


context = _CallContext()


@contextmanager
def set_context(**values: Any) -> Iterator[None]:
    """Change fields of this thread's `context` for the length of a `with` block."""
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
    """For a trial call on `x`, which observers ignore and which uses up no random numbers."""
    with set_context(is_probing=True), preserve_random_state(x):
        yield
