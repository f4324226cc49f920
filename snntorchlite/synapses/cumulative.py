"""To take a function of all the steps so far: a maximum of rates, or a softmax of mean logits.

`Difference` after a `LeakyIntegrator.from_decay(1)` and a max pool gives steps whose sum is the
greatest of the sums; of spikes, those are spikes again. `FromMean` after `RunningMean` and any
function gives steps whose mean is that function of the mean.
"""

from torch import Tensor

from ..core.migration_hints import built_in
from ..core.neuron import Neuron, uniform_initial_state
from ..core.state import State, filled_like


@built_in
class Difference(Neuron):
    """out(t) = x(t) − x(t − 1), from x = 0."""

    emits_spikes = False

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"last": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return x - state["last"], {"last": x + 0}


@built_in
class RunningMean(Neuron):
    """out(t) = the mean of x(1) … x(t)."""

    emits_spikes = False

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"mean": filled_like(x), "steps": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        steps = state["steps"] + 1
        mean = state["mean"] + (x - state["mean"]) / steps
        return mean, {"mean": mean, "steps": steps}


class FromMean(RunningMean):
    """out(t) = t x(t) − (t − 1) x(t − 1), whose running mean is x."""

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        output = x + state["steps"] * (x - state["mean"])
        return output, {"mean": x + 0, "steps": state["steps"] + 1}
