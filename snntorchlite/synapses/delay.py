"""Synaptic delays."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import NON_NEGATIVE, POSITIVE, Range, Value, check, has_values
from ..core.neuron import Neuron
from ..core.state import Output, State, working_dtype
from ..core.step_recorder import StepRecorder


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
        self._add_setting("dt", dt, POSITIVE)
        self._add_setting(
            "longest", 0, NON_NEGATIVE
        )  # ms; known here, so that no run has to read it
        self._add_parameter("delay", delay, NON_NEGATIVE)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "delay" and value is not None:
            self._take_delay(value)

    def _take_delay(self, value: Any) -> None:
        if self.delay.requires_grad:
            raise ValueError(
                "a delay is rounded to whole steps, so it cannot be learned; use snn.LearnedDelay"
            )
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
        taps: StepRecorder | None,
        final: bool = True,
    ) -> Output:
        """The whole sequence is shifted at once."""
        if record or type(self).step is not Delay.step:
            return super()._scan(x, first, state, record, taps, final)
        return Output(*self._shifted(x, state), {})

    def _shifted(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        pending = state["pending"]
        line = torch.cat([pending.movedim(-1, 0), x.to(pending.dtype)])
        output = self._read(line, pending.shape[-1])
        output = output.to(x.dtype) if x.is_floating_point() else output
        return output, {"pending": line[len(x) :].movedim(0, -1).clone()}

    def _read(self, line: Tensor, past: int) -> Tensor:
        """The output, from the input with the `past` steps before it."""
        now = torch.arange(past, len(line), device=line.device).view(-1, *[1] * (line.dim() - 1))
        then = now - (self.delay / self.dt).round().long().clamp(max=past)
        return line.gather(0, then.expand(-1, *line.shape[1:]))


class LearnedDelay(Delay):
    """A delay for each channel, learned as by Hammouamri et al. (ICLR 2024).

    In training, out(t) = Σ_k g_k x(t − k) for k = 0 … longest / dt, where the g_k sum to 1 and are
    proportional to exp(−(k dt − delay)² / (2 width²)). Narrow `width` as training goes on, to about
    dt / 4. In `eval()` mode, or at a width of 0, it is a `Delay` of whole steps. Input, output and
    state are those of `Delay`. The parameter `delay` starts uniformly random, and stays from 0 to
    `longest`; it is in ms, so give it a learning rate of about dt / 10.

    Args:
        size: the shape of `delay`: the number of channels, or any shape that broadcasts.
        longest: ms.
        dt: the time step, ms.
        width: ms; half of `longest` by default.
    """

    width: float

    def __init__(
        self,
        size: int | Sequence[int],
        longest: float,
        dt: float = 1.0,
        width: float | None = None,
    ) -> None:
        super().__init__(0.0, dt)
        check("longest", longest, Range(f"at least dt = {dt:g} ms", lambda ms: dt <= ms < math.inf))
        self.longest = longest
        self._add_setting("width", longest / 2 if width is None else width, NON_NEGATIVE)
        self.delay = nn.Parameter(torch.rand(size) * longest)

    def _take_delay(self, value: Any) -> None:
        """`longest` is the user's to choose."""

    def _within_bounds(self, name: str, value: Tensor, *, stated: bool = True) -> Tensor:
        return value.detach().clamp(0, self.longest)

    def _read(self, line: Tensor, past: int) -> Tensor:
        if not (self.training and self.width and line.numel() and len(line) > past):
            output = super()._read(line, past)
            # A gradient of 0, since DistributedDataParallel waits for one.
            return output + 0 * self.delay.to(line.dtype) if self.training else output
        delay = self.delay.expand(line.shape[line.dim() - self.delay.dim() :]).reshape(-1, 1)
        lags = torch.arange(past, -1, -1, device=line.device) * self.dt
        kernels = (-0.5 * ((lags - delay) / self.width) ** 2).softmax(1).to(line.dtype)
        # Time and the batch as an image's rows and columns: the line is channels-last as it lies.
        image = line.reshape(1, len(line), -1, len(delay)).permute(0, 3, 1, 2)
        output = nn.functional.conv2d(image, kernels[:, None, :, None], groups=len(delay))
        return output.permute(0, 2, 3, 1).reshape(len(line) - past, *line.shape[1:])
