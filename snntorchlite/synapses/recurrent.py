"""Feedback from a layer's spikes to its own input."""

from torch import Tensor, nn

from ..neurons.base import Neuron
from ..neurons.constants import Value
from ..neurons.state import State, filled_like, working_dtype
from ..neurons.stepping import advance, dtype_of, holds_neurons, rest_of


class Feedback(Neuron):
    """The neurons are coupled, so time is a plain loop; a layer inside it runs step by step."""

    is_elementwise = False
    emits_spikes = False

    def __init__(self, neuron: nn.Module) -> None:
        super().__init__()
        if not isinstance(neuron, nn.Module) or not holds_neurons(neuron):
            raise TypeError(f"expected a neuron such as snn.LIF(), got {type(neuron).__name__}")
        self.neuron = neuron

    @property
    def spike_key(self) -> str:
        """The name of the last step's spikes in the state."""
        inner = self.neuron
        return f"outer_{inner.spike_key}" if isinstance(inner, Feedback) else "last_spike"

    def _feedback(self, spikes: Tensor) -> Tensor:
        raise NotImplementedError

    def initial_state(self, x: Tensor) -> State:
        output, state = rest_of(self.neuron, x.to(working_dtype(x)))
        return {**state, self.spike_key: filled_like(output).to(working_dtype(x))}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        inner = {name: value for name, value in state.items() if name != self.spike_key}
        feedback = self._feedback(state[self.spike_key])
        if feedback.shape[1:] != x.shape[1:]:
            raise ValueError(
                f"the connection must keep the shape {list(x.shape)} of the layer's input, or "
                f"come back to it, but gives {list(feedback.shape)}"
            )
        spike, inner = advance(self.neuron, x.to(working_dtype(x)) + feedback, inner)
        return spike, {**inner, self.spike_key: spike}


class Recurrent(Feedback):
    """Adds connection(the previous step's spikes) to a layer's input.

    Input and output are [T, batch, ...]. The state is the neuron's, and "last_spike".

    Args:
        neuron: any neuron, or a module that holds some.
        connection: from the layer's output to its input: `nn.Linear(N, N)`, or a convolution.
    """

    def __init__(self, neuron: nn.Module, connection: nn.Module) -> None:
        super().__init__(neuron)
        if not isinstance(connection, nn.Module) or holds_neurons(connection):
            raise TypeError("the connection must be an ordinary layer, such as nn.Linear(N, N)")
        self.connection = connection

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.connection(spikes.to(dtype_of(self.connection, spikes)))


class LateralInhibition(Feedback):
    """Adds weight · (the other neurons' spikes of the previous step) to each neuron's input.

    Input and output are [T, batch, ..., N], and the N neurons of the last dimension inhibit each
    other. The state is the neuron's, and "last_spike".

    Args:
        neuron: the layer. To filter the inhibition, give a `Sequential` of a synapse and a neuron.
        weight: in the unit of the input; negative inhibits.
    """

    weight: Tensor

    def __init__(self, neuron: nn.Module, weight: Value = -1.0) -> None:
        super().__init__(neuron)
        self._constant("weight", weight)

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.weight * (spikes.sum(-1, keepdim=True) - spikes)
