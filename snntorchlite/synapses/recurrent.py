"""Feedback from a layer's spikes to its own input."""

from torch import Tensor, nn

from ..neurons.base import Neuron, State, filled_like
from ..neurons.constants import Value


class Feedback(Neuron):
    """The neurons are coupled, so time is a plain loop; a layer inside it runs step by step."""

    is_elementwise = False
    emits_spikes = False

    def __init__(self, neuron: Neuron) -> None:
        super().__init__()
        if not isinstance(neuron, Neuron):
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
        return {**self.neuron.initial_state(x), self.spike_key: filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        inner = {name: value for name, value in state.items() if name != self.spike_key}
        spike, inner = self.neuron.step(x + self._feedback(state[self.spike_key]), inner)
        return spike, {**inner, self.spike_key: spike}


class Recurrent(Feedback):
    """Adds connection(the previous step's spikes) to a layer's input.

    Input and output are [T, batch, ...]. The state is the neuron's, and "last_spike".

    Args:
        neuron: any neuron, or a `Sequential` that keeps the shape.
        connection: a module that keeps the shape: `nn.Linear(N, N)`, or a padded convolution.
    """

    def __init__(self, neuron: Neuron, connection: nn.Module) -> None:
        super().__init__(neuron)
        if not isinstance(connection, nn.Module) or any(
            isinstance(part, Neuron) for part in connection.modules()
        ):
            raise TypeError("the connection must be an ordinary layer, such as nn.Linear(N, N)")
        self.connection = connection

    def _feedback(self, spikes: Tensor) -> Tensor:
        current = self.connection(spikes.to(next(self.connection.parameters(), spikes).dtype))
        if current.shape != spikes.shape:
            raise ValueError(
                f"the connection must keep the shape {list(spikes.shape)}, "
                f"but gives {list(current.shape)}"
            )
        return current


class LateralInhibition(Feedback):
    """Adds weight · (the other neurons' spikes of the previous step) to each neuron's input.

    Input and output are [T, batch, ..., N], and the N neurons of the last dimension inhibit each
    other. The state is the neuron's, and "last_spike".

    Args:
        neuron: the layer. To filter the inhibition, give a `Sequential` of a synapse and a neuron.
        weight: in the unit of the input; negative inhibits.
    """

    weight: Tensor

    def __init__(self, neuron: Neuron, weight: Value = -1.0) -> None:
        super().__init__(neuron)
        self._constant("weight", weight)

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.weight * (spikes.sum(-1, keepdim=True) - spikes)
