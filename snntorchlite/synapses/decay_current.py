"""The decay-kernel current."""

import torch
from torch import Tensor

from .._checks import POSITIVE, TIME_CONSTANT, Value
from ..core.migration_hints import built_in
from ..core.neuron import Neuron
from ..core.starting_state import uniform_initial_state
from ..core.state import State, filled_like


@built_in
class DecayCurrent(Neuron):
    """I(t) = gain · k · exp(−t / τ): a current that fades from the start of the run (Dimovska).

    The input is the features k, constant over T steps: `k.expand(T, *k.shape)` copies nothing.
    The output has that shape, in the unit of gain · k. The state is the "envelope".

    Args:
        tau: ms.
        gain: the current at t = 0 for k = 1.
        dt: the time step, ms.
    """

    emits_spikes = False
    tau: Tensor
    gain: Tensor
    dt: float

    def __init__(self, tau: Value = 5.0, gain: Value = 1.0, dt: float = 1.0) -> None:
        super().__init__()
        self._add_setting("dt", dt, POSITIVE)
        self._add_parameter("tau", tau, TIME_CONSTANT)
        self._add_parameter("gain", gain)

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"envelope": filled_like(x, 1.0)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        envelope = state["envelope"]
        return self.gain * envelope * x, {"envelope": envelope * torch.exp(-self.dt / self.tau)}
