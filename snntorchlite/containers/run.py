"""`snn.run`: running any module that contains neurons, with its state and traces."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from ..core.state import Output, State
from ..core.state_routing import run_with_state

_MORE_ARGUMENTS = "pass the model's further arguments as snn.run(model, x, state, args=[...])"


def run(
    model: nn.Module,
    x: Tensor,
    state: State | None = None,
    record: Sequence[str] = (),
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Output:
    """Call `model(x)` with every neuron resuming from `state`, or from its initial state.

    `spikes` is whatever the model returns. Running a sequence in chunks, each from the previous
    chunk's state, gives the same output as running it at once. State is named "<path>.<variable>",
    by the neuron's path in `named_modules`. The second call of one neuron has the path "<path>#2".
    An RNN, GRU or LSTM that runs over time resumes too.

    Args:
        model: any module that contains neurons.
        x: its input, usually [T, batch, ...].
        state: the state that an earlier run returned.
        record: names to trace, each [T, batch, ...]: a layer's path for its output, or
            "<path>.<variable>" for a neuron's state.
        args, kwargs: further arguments, for `model(x, *args, **kwargs)`.

    Example:
        >>> class Gated(nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.lif = snn.LIF.from_decay(0.5)
        ...
        ...     def forward(self, x, gate):
        ...         return self.lif(x * gate)
        >>> snn.run(Gated(), torch.ones(2, 1, 1), args=[0.5]).state
        {'lif.v': tensor([[0.7500]])}
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"snn.run takes a module and then its input, got {type(model).__name__}")
    if isinstance(state, Tensor):
        raise ValueError(f"the state must be a dict, as in out.state; {_MORE_ARGUMENTS}")
    if isinstance(args, Tensor):
        raise TypeError("args is a list of arguments, so write args=[tensor]")
    keywords = {} if kwargs is None else kwargs

    def forward(x: Tensor) -> Any:
        return model(x, *args, **keywords)

    try:
        return run_with_state(model, forward, x, state, record, must_match_step=False)
    except TypeError:
        _check_arguments(model, [x, *args], keywords)
        raise


def _check_arguments(model: nn.Module, args: list[Any], kwargs: Mapping[str, Any]) -> None:
    try:
        inspect.signature(model.forward).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{type(model).__name__}.forward: {error}; {_MORE_ARGUMENTS}") from None
