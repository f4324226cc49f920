"""McCulloch and Pitts's threshold unit (1943)."""

from torch import Tensor

from .._checks import Value
from ..core.migration_hints import built_in
from ..core.neuron import Neuron
from ..core.starting_state import uniform_initial_state
from ..core.state import State
from ..core.surrogate import Surrogate


@built_in
class McCullochPitts(Neuron):
    """1 where the summed input ≥ threshold, else 0. It has no state.

    As for every neuron, the input [T, batch, ...] is already the sum over its synapses:
    `McCullochPitts(2)(bits.sum(-1))` is the AND of two bits, and a threshold of 1 their OR.
    """

    threshold: Tensor

    def __init__(self, threshold: Value = 1.0, *, surrogate: Surrogate | None = None) -> None:
        super().__init__(surrogate=surrogate)
        self._add_parameter("threshold", threshold)

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return self.spike(x - self.threshold), state
