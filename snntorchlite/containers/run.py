"""Running any module that holds neurons."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..core.state import Output, State
from ..core.state_routing import carried


def run(
    model: nn.Module, x: Tensor, state: State | None = None, record: Sequence[str] = ()
) -> Output:
    """Call `model(x)` with every neuron going on from `state`, or from rest.

    `spikes` is whatever the model returns. A sequence that is run in pieces, each from the last
    one's state, gives what the whole gives. State is named "<path>.<variable>" by the neuron's path
    in `named_modules`; the second call of one neuron has the path "<path>#2".

    Args:
        model: any module that holds neurons.
        x: its input, usually [T, batch, ...].
        state: that of an earlier run's result.
        record: names to trace, each [T, batch, ...]: a layer's path for its output, or
            "<path>.<variable>" for a neuron's state.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"snn.run takes a module and then its input, got {type(model).__name__}")
    return carried(model, model, x, state, record, is_stepwise=False)
