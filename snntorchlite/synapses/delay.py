"""Synaptic delays."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..neurons.base import Neuron
from ..neurons.constants import NON_NEGATIVE, POSITIVE, Value, has_values
from ..neurons.state import Output, State, working_dtype
from ..neurons.taps import Taps


class Delay(Neuron):
    """out(t) = x(t − round(delay / dt) steps), and 0 before that.

    Input and output are [T, batch, ...]. The state is "pending": [batch, ..., longest delay in
    steps], the latest inputs, oldest first.

    Args:
        delay: ms; a number, or a tensor with a delay for each channel or neuron. It is not learned.
        dt: the time step, ms.
    """

    is_elementwise = False
    emits_spikes = False
    delay: Tensor
    dt: float
    longest: float

    def __init__(self, delay: Value = 1.0, dt: float = 1.0) -> None:
        super().__init__()
        self._setting("dt", dt, POSITIVE)
        self._setting("longest", 0, NON_NEGATIVE)  # ms; known here, so that no run has to read it
        self._constant("delay", delay, NON_NEGATIVE)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "delay" and value is not None:
            if self.delay.requires_grad:
                raise ValueError("a delay is rounded to whole steps, so it cannot be learned")
            self.longest = self.delay.max().item() if has_values(self.delay) else value

    def initial_state(self, x: Tensor) -> State:
        length = int(self.longest / self.dt + 0.501)  # never less than the rounded steps
        return {"pending": x.new_zeros((*x.shape, length), dtype=working_dtype(x))}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        output, state = self._shifted(x[None], state)
        return output[0], state

    def _scan(
        self,
        x: Tensor,
        first: Tensor,
        state: State,
        record: Sequence[str],
        taps: Taps | None,
        final: bool = True,
    ) -> Output:
        """The whole sequence is shifted at once."""
        if record or type(self).step is not Delay.step:
            return super()._scan(x, first, state, record, taps, final)
        return Output(*self._shifted(x, state), {})

    def _shifted(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        pending = state["pending"]
        line = torch.cat([pending.movedim(-1, 0), x.to(pending.dtype)])
        now = torch.arange(pending.shape[-1], len(line), device=x.device)
        then = now.view(-1, *[1] * (x.dim() - 1)) - (self.delay / self.dt).round().long()
        output = line.gather(0, then.expand(x.shape))
        output = output.to(x.dtype) if x.is_floating_point() else output
        return output, {"pending": line[len(x) :].movedim(0, -1).clone()}
