"""A membrane that does not spike."""

from torch import Tensor

from .._checks import Value
from ..core.migration_hints import built_in
from ..core.starting_state import uniform_initial_state
from ..core.state import State, filled_like
from .membrane import Membrane, Method


@built_in
class LeakyIntegrator(Membrane):
    """τ_mem dV/dt = −(V − V_rest) + R·I, with no threshold: for readouts and traces.

    Input is a current [T, batch, ...] in pA. Output is V of that shape in mV, and so is the state
    "v". The arguments are those of `LIF`, and so is `from_decay`.
    """

    emits_spikes = False

    def __init__(
        self,
        tau_mem: Value = 10.0,
        resistance: Value = 1.0,
        v_rest: Value = 0.0,
        method: Method = "exact",
        dt: float = 1.0,
    ) -> None:
        super().__init__(tau_mem, resistance, v_rest, method, dt)

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"v": filled_like(x, self.v_rest)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        v = self._integrate(state["v"], x)
        return v, {"v": v}
