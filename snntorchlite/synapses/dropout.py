"""Dropout that holds over time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import FRACTION, check
from ..core.neuron import Neuron
from ..core.state import Output, State, filled_like
from ..core.step_recorder import StepRecorder


class Dropout(Neuron):
    """x · mask / (1 − p), where each sample's mask drops a neuron for the whole sequence.

    `nn.Dropout` draws anew for each step, which a membrane averages away. Input and output are
    [T, batch, ...]. The state is the "mask", so the pieces of a sequence share it. In `eval()` mode
    the input passes unchanged.

    Args:
        p: the share that is dropped.
    """

    emits_spikes = False

    def __init__(self, p: float = 0.5) -> None:
        super().__init__()
        check("p", p, FRACTION)
        self.p = p

    def initial_state(self, x: Tensor) -> State:
        return {"mask": torch.nn.functional.dropout(filled_like(x, 1.0), self.p, self.training)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return (x * state["mask"] if self.training else x), state

    def _scan(
        self,
        x: Tensor,
        first: Tensor,
        state: State,
        record: Sequence[str],
        taps: StepRecorder | None,
        final: bool = True,
    ) -> Output:
        if record or type(self).step is not Dropout.step:
            return super()._scan(x, first, state, record, taps, final)
        x = x if x.is_floating_point() else x.to(first.dtype)
        return Output(self.step(x, state)[0], state, {})

    def extra_repr(self) -> str:
        return f"p={self.p}"
