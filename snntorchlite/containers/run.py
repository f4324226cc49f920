"""`snn.run`: running any module that contains neurons, with its state and traces."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..core.state import Output, State
from ..core.state_routing import run_with_state


def run(
    model: nn.Module, x: Tensor, state: State | None = None, record: Sequence[str] = ()
) -> Output:
    """Call `model(x)` with every neuron resuming from `state`, or from its initial state.

    `spikes` is whatever the model returns. Running a sequence in chunks, each from the previous
    chunk's state, gives the same output as running it at once. State is named "<path>.<variable>",
    by the neuron's path in `named_modules`. The second call of one neuron has the path "<path>#2".

    Args:
        model: any module that contains neurons.
        x: its input, usually [T, batch, ...].
        state: the state that an earlier run returned.
        record: names to trace, each [T, batch, ...]: a layer's path for its output, or
            "<path>.<variable>" for a neuron's state.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"snn.run takes a module and then its input, got {type(model).__name__}")
    return run_with_state(model, model, x, state, record, must_match_step=False)
