"""The adaptive LIF with a symplectic step (SE-adLIF; Baronig et al., arXiv:2408.07517)."""

import torch
from torch import Tensor

from .._checks import NON_NEGATIVE, POSITIVE, TIME_CONSTANT, Value
from ..core.migration_hints import built_in
from ..core.neuron import Neuron
from ..core.starting_state import uniform_initial_state
from ..core.state import State, filled_like
from ..core.surrogate import Surrogate


@built_in
class SymplecticLIF(Neuron):
    """A LIF whose adaptation follows the potential as well as the spikes, so that it can resonate.

        V ← α V + (1 − α)(I − w)        spike = [V ≥ v_threshold]        V ← V (1 − spike)
        w ← β w + (1 − β)(a V + b spike)        α = exp(−dt / τ_mem), β = exp(−dt / τ_adapt)

    w takes the new V, so the step is stable for a < (1 + α)(1 + β) / ((1 − α)(1 − β)). The reset is
    detached. I [T, batch, ...], b and the state, "v" and "w", are in mV, and times are in ms.
    """

    tau_mem: Tensor
    tau_adapt: Tensor
    a: Tensor
    b: Tensor
    dt: float

    def __init__(
        self,
        tau_mem: Value = 10.0,
        tau_adapt: Value = 100.0,
        a: Value = 20.0,
        b: Value = 20.0,
        v_threshold: Value = 1.0,
        dt: float = 1.0,
        *,
        surrogate: Surrogate | None = None,
    ) -> None:
        super().__init__(surrogate=surrogate)
        self._add_setting("dt", dt, POSITIVE)
        self._add_parameter("tau_mem", tau_mem, TIME_CONSTANT)
        self._add_parameter("tau_adapt", tau_adapt, TIME_CONSTANT)
        self._add_parameter("a", a, NON_NEGATIVE)
        self._add_parameter("b", b)
        self._add_parameter("v_threshold", v_threshold, POSITIVE)

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"v": filled_like(x), "w": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        v, w = state["v"], state["w"]
        v = v - torch.expm1(-self.dt / self.tau_mem) * (x - w - v)
        spike = self.spike(v - self.v_threshold)
        v = v * (1 - spike.detach())
        w = w - torch.expm1(-self.dt / self.tau_adapt) * (self.a * v + self.b * spike - w)
        return spike, {"v": v, "w": w}
