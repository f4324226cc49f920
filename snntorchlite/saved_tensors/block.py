"""`low_memory`, and the recorder of the block that a thread is in."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch

from .._eager_execution import force_eager
from .._private_api import in_func_transform, is_compiler_loaded
from .._user_code import warn_at_user_line
from .recorder import Recorder

_NO_EFFECT = "low_memory has no effect inside torch.compile; use it in uncompiled code"


class _Current(threading.local):
    def __init__(self) -> None:
        self.recorder: Recorder | None = None


_current = _Current()


def current_recorder() -> Recorder | None:
    """The recorder to which a kernel reports its results, or None outside `low_memory`."""
    return _current.recorder


def low_memory(enabled: bool = True) -> AbstractContextManager[None]:
    """Keep far less memory for the backward pass, and get the same gradients.

    Put the forward pass inside the block. Spikes are then kept as bits. A current is not kept at
    all: the backward pass computes it again from the spikes of the layer before, through Linear and
    convolutional layers, normalisation, pooling and sums. That costs about one more forward pass.
    Any other tensor is kept as usual.

    It works for any module. The weights must not change before the backward pass, which may be
    inside or outside the block. A model from `torch.compile` runs uncompiled in the block.

    Args:
        enabled: if False, the block has no effect.

    Example:
        >>> net = snn.Sequential(nn.Linear(4, 8), snn.LIF.from_decay(0.9), nn.Linear(8, 2))
        >>> x = torch.rand(100, 16, 4)
        >>> (usual,) = torch.autograd.grad(net(x).sum(), net[0].weight)
        >>> with snn.low_memory():
        ...     loss = net(x).sum()
        >>> loss.backward()
        >>> torch.equal(net[0].weight.grad, usual)
        True
    """
    if not isinstance(enabled, bool):
        raise TypeError(
            f"low_memory takes True or False, got {type(enabled).__name__}; write "
            "`with snn.low_memory():` around the forward pass"
        )
    if not torch.compiler.is_compiling():
        return _block(enabled)
    if enabled:
        warnings.warn(_NO_EFFECT, stacklevel=2)
    return nullcontext()


@contextmanager
def _block(enabled: bool) -> Iterator[None]:
    with ExitStack() as stack:
        if enabled and not in_func_transform():
            _start_recording(stack)
        yield


def _start_recording(stack: ExitStack) -> None:
    """Everything is undone when the stack closes."""
    if _current.recorder is not None:  # `checkpoint` may have replaced the outer block's hooks
        stack.enter_context(_current.recorder.hooks())
        return
    if is_compiler_loaded():
        try:
            stack.enter_context(force_eager())  # a compiled graph would hide its operations
        except RuntimeError:  # the caller is a compiled function
            warn_at_user_line(_NO_EFFECT)
            return
    recorder = _current.recorder = Recorder()
    stack.callback(setattr, _current, "recorder", None)
    stack.callback(recorder.forget_all)
    stack.enter_context(recorder.hooks())
    stack.enter_context(recorder)
