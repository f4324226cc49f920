"""Lateral inhibition within a layer."""

from torch import Tensor

from ..neurons.base import Neuron, State, filled_like
from ..neurons.constants import Value


class LateralInhibition(Neuron):
    """Adds weight · (the other neurons' spikes of the previous step) to each neuron's input.

    Input and output are [T, batch, ..., N], and the N neurons of the last dimension inhibit each
    other. To filter the inhibition, wrap a `Sequential` of a synapse and a neuron. The state is
    the wrapped layer's, and "last_spike". The neurons are coupled, so this is a plain loop.

    Args:
        neuron: the layer.
        weight: in the unit of the input; negative inhibits.
    """

    _elementwise = False
    _spiking = False
    weight: Tensor

    def __init__(self, neuron: Neuron, weight: Value = -1.0) -> None:
        super().__init__()
        if not isinstance(neuron, Neuron):
            raise TypeError(f"expected a neuron such as snn.LIF(), got {type(neuron).__name__}")
        self.neuron = neuron
        self._constant("weight", weight)

    def initial_state(self, x: Tensor) -> State:
        return {**self.neuron.initial_state(x), "last_spike": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        last = state["last_spike"]
        inhibition = self.weight * (last.sum(-1, keepdim=True) - last)
        inner = {name: value for name, value in state.items() if name != "last_spike"}
        spike, inner = self.neuron.step(x + inhibition, inner)
        return spike, {**inner, "last_spike": spike}
