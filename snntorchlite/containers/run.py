"""`snn.run`: running any module that contains neurons, with its state and traces."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from .._eager_execution import never_compiled
from ..core.state import Output, State
from ..core.state_routing import run_with_state
from ..eligibility.network import run_with_traces, without_traces

_MORE_ARGUMENTS = "pass the model's further arguments as snn.run(model, x, state, args=[...])"


def run(
    model: nn.Module,
    x: Tensor,
    state: State | None = None,
    record: Sequence[str] = (),
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    eligibility: bool = False,
) -> Output:
    """Run any model that contains neurons, and return its output, final state and traces.

    It calls `model(x)`, with every neuron resuming from `state` or starting from its initial state.
    The result's `spikes` is whatever the model returns. Running a sequence in chunks, each from the
    previous chunk's state, gives the same output as running it at once.

    State variables are named "<path>.<variable>", by the neuron's path in `named_modules`. The
    second call of one neuron has the path "<path>#2". An RNN, GRU or LSTM that runs over time
    resumes too.

    With `eligibility=True` the model learns online, by e-prop. The state then also holds a trace
    E = ∂state/∂parameter, [batch, neurons, inputs], for each learned parameter of the neurons and
    of the `nn.Linear` layers that feed them. With q the gradient at the chunk's first state:

        gradient = backpropagation within the chunk + q · E

    From an earlier chunk, this has the paths through a neuron's own state, and none through any
    layer's output. If a parameter would need a trace that cannot be made, a `ValueError` names it.

    Args:
        model: any module that contains neurons.
        x: its input, usually [T, batch, ...].
        state: the state that an earlier run returned.
        record: the names to record, each as [T, batch, ...]. Give a layer's path for its output, or
            "<path>.<variable>" for a neuron's state variable.
        args, kwargs: further arguments, for `model(x, *args, **kwargs)`.
        eligibility: whether eligibility traces carry the gradient from chunk to chunk.

    Example:
        >>> class Gated(nn.Module):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.lif = snn.LIF.from_decay(0.5)
        ...
        ...     def forward(self, x, gate):
        ...         return self.lif(x * gate)
        >>> out = snn.run(Gated(), torch.ones(2, 1, 1), record=["lif.v"], args=[0.5])
        >>> out.traces["lif.v"].flatten(), out.state
        (tensor([0.5000, 0.7500]), {'lif.v': tensor([[0.7500]])})

        The input below is in the first chunk and the loss in the second, yet the weight learns:

        >>> net = snn.Sequential(nn.Linear(1, 1, bias=False), snn.LeakyIntegrator.from_decay(0.5))
        >>> _, state, _ = snn.run(net, torch.ones(1, 1, 1), eligibility=True)
        >>> v, state, _ = snn.run(net, torch.zeros(2, 1, 1), snn.detach(state), eligibility=True)
        >>> v[-1].sum().backward()
        >>> net[0].weight.grad  # the input, after it has decayed twice
        tensor([[0.2500]])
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

    def run_from(state: State | None) -> Output:
        return run_with_state(model, forward, x, state, record, must_match_step=False)

    try:
        if not eligibility:
            return run_from(without_traces(state))
        # The traces need the autograd graph of uncompiled code.
        return never_compiled(run_with_traces)(model, run_from, x, state)
    except TypeError:
        _check_arguments(model, [x, *args], keywords)
        raise


def _check_arguments(model: nn.Module, args: list[Any], kwargs: Mapping[str, Any]) -> None:
    try:
        inspect.signature(model.forward).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{type(model).__name__}.forward: {error}; {_MORE_ARGUMENTS}") from None
