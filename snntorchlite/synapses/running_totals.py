"""Layers with which a converted network applies a function to a total over all steps so far.

For max pooling, the spikes are summed over time, the sums are pooled, and `Difference` turns the
result back into steps. Those are spikes again, at the highest rate in the pool's window.

For a softmax, `RunningMean` averages the logits, the softmax is applied, and `FromMean` turns the
result back into steps. Their mean over time is the softmax of the mean logits.
"""

from torch import Tensor

from ..core.migration_hints import built_in
from ..core.neuron import Neuron
from ..core.starting_state import uniform_initial_state
from ..core.state import State, filled_like


@built_in
class Difference(Neuron):
    """out(t) = x(t) − x(t − 1), from x = 0."""

    emits_spikes = False

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"last": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return x - state["last"], {"last": x + 0}  # + 0 makes a copy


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
