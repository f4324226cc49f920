"""A delay line, whose taps give the input at several earlier times."""

import torch
from torch import Tensor

from .delay import Delay


class DelayLine(Delay):
    """Gives each channel at every one of several delays, from a single history of the input.

        out(t)[tap, channel] = x(t − taps[tap])[channel], and 0 before that

    The input is [T, batch, channels], and the output is `[T, batch, *taps.shape, channels]`. The
    state is that of a `Delay` which is as long as the longest tap.

    Args:
        taps: the delays, as whole numbers of steps, in any shape.
        dt: the time step, in ms.
    """

    taps: Tensor

    def __init__(self, taps: Tensor, dt: float = 1.0) -> None:
        super().__init__(int(taps.max()) * dt, dt)
        self.register_buffer("taps", taps.long())

    def _read_delayed(self, history: Tensor, past_steps: int) -> Tensor:
        tap_axes = [1] * self.taps.dim()
        now = torch.arange(past_steps, len(history), device=history.device).view(-1, 1, *tap_axes)
        samples = torch.arange(history.shape[1], device=history.device).view(-1, *tap_axes)
        return history[now - self.taps, samples]
