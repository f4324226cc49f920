"""The decay-kernel current."""

import torch
from torch import Tensor

from ..neurons.base import Neuron, uniform_rest
from ..neurons.constants import POSITIVE, TIME_CONSTANT, Value
from ..neurons.peers import built_in
from ..neurons.state import State, filled_like


@built_in
class DecayCurrent(Neuron):
    """I(t) = gain · k · exp(−t / τ): a current that fades from the start of the run (Dimovska).

    The input is the features k, held for T steps: `k.expand(T, *k.shape)`, which copies nothing.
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
        self._setting("dt", dt, POSITIVE)
        self._constant("tau", tau, TIME_CONSTANT)
        self._constant("gain", gain)

    @uniform_rest
    def initial_state(self, x: Tensor) -> State:
        return {"envelope": filled_like(x, 1.0)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        envelope = state["envelope"]
        return self.gain * envelope * x, {"envelope": envelope * torch.exp(-self.dt / self.tau)}
