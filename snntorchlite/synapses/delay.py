"""Synaptic delays, fixed and learned."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import NON_NEGATIVE, POSITIVE, Range, Value, check, has_values
from .._torch_utils import no_float16_autocast
from ..core.kernel_dispatch import RunArguments
from ..core.method_overrides import overrides
from ..core.neuron import Neuron
from ..core.state import Output, State, working_dtype


class Delay(Neuron):
    """A fixed synaptic delay, which shifts its input by a whole number of time steps.

        out(t) = x(t − round(delay / dt) steps), and 0 before that

    The input and the output are [T, batch, ...]. The state has "pending", which holds the latest
    inputs, oldest first, as [batch, ..., longest delay in steps].

    Args:
        delay: the delay in ms, as a number or as a tensor with a value for each channel or neuron.
            It cannot be learned; use `LearnedDelay` for that.
        dt: the time step, in ms.

    Example:
        >>> x = torch.tensor([1.0, 2.0, 3.0, 4.0])[:, None]
        >>> snn.Delay(delay=2.0)(x).flatten()
        tensor([0., 0., 1., 2.])
    """

    is_elementwise = False
    emits_spikes = False
    delay: Tensor
    dt: float
    longest: float

    def __init__(self, delay: Value = 1.0, dt: float = 1.0) -> None:
        super().__init__()
        self._add_setting("dt", dt, POSITIVE)
        # In ms. It is kept as a number, so that no run has to read it from a tensor on a GPU.
        self._add_setting("longest", 0, NON_NEGATIVE)
        self._add_parameter("delay", delay, NON_NEGATIVE)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "delay" and value is not None:
            self._after_new_delay(value)

    def _after_new_delay(self, value: Any) -> None:
        if self.delay.requires_grad:
            raise ValueError(
                "a delay is rounded to whole steps, so it cannot be learned; use snn.LearnedDelay"
            )
        self.longest = self.delay.max().item() if has_values(self.delay) else value

    def initial_state(self, x: Tensor) -> State:
        length = int(self.longest / self.dt + 0.501)  # at least the longest rounded delay
        return {"pending": x.new_zeros((*x.shape, length), dtype=working_dtype(x))}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        output, state = self._shift(x[None], state)
        return output[0], state

    def _run_fastest_path(self, run: RunArguments) -> Output:
        """The whole sequence is shifted at once, with no loop over time."""
        if run.record or overrides(self, Delay, "step"):
            return super()._run_fastest_path(run)
        output, state = self._shift(run.x, run.state)
        return Output(output, state, {})

    def _shift(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        pending = state["pending"]
        history = torch.cat([pending.movedim(-1, 0), x.to(pending.dtype)])
        output = self._read_delayed(history, pending.shape[-1])
        if x.is_floating_point():
            output = output.to(x.dtype)
        return output, {"pending": history[len(x) :].movedim(0, -1).clone()}

    def _read_delayed(self, history: Tensor, past_steps: int) -> Tensor:
        """The output, from a `history` that holds `past_steps` earlier inputs and then the new."""
        now = torch.arange(past_steps, len(history), device=history.device)
        now = now.view(-1, *[1] * (history.dim() - 1))
        delay_steps = (self.delay / self.dt).round().long().clamp(max=past_steps)
        return history.gather(0, (now - delay_steps).expand(-1, *history.shape[1:]))


class LearnedDelay(Delay):
    """A synaptic delay for each channel that is learned by gradient descent.

    The method is that of Hammouamri et al. (ICLR 2024). In training, each input is spread over the
    steps around its delay by a Gaussian whose values g_k sum to 1:

        out(t) = Σ_k g_k x(t − k)    for k = 0 … longest / dt
        g_k ∝ exp(−(k dt − delay)² / (2 width²))

    Lower `width` as training goes on, to about dt / 4. In `eval()` mode, or at a width of 0, the
    layer is a `Delay` of whole steps. Its input, output and state are those of `Delay`.

    The parameter `delay` starts uniformly random, and stays between 0 and `longest`. It is in ms,
    so give it a learning rate of about dt / 10.

    Args:
        size: the shape of `delay`, which is the number of channels or any shape that broadcasts.
        longest: the longest possible delay, in ms.
        dt: the time step, in ms.
        width: the standard deviation of the Gaussian, in ms. The default is half of `longest`.

    Example:
        >>> layer = snn.LearnedDelay(1, longest=4.0, width=0.5)
        >>> layer.delay.data = torch.tensor([2.0])
        >>> pulse = torch.tensor([1.0, 0.0, 0.0, 0.0, 0.0]).view(5, 1, 1)
        >>> layer(pulse).detach().flatten().round(decimals=1)
        tensor([0.0000, 0.1000, 0.8000, 0.1000, 0.0000])
        >>> layer.eval()(pulse).flatten()
        tensor([0., 0., 1., 0., 0.])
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

    def _after_new_delay(self, value: Any) -> None:
        """Here the user chooses `longest`, and the delays are clamped to it."""

    def _clamp_parameter(self, name: str, value: Tensor, *, implied_only: bool = False) -> Tensor:
        return value.detach().clamp(0.0, float(self.longest))  # ONNX export needs one type

    def _read_delayed(self, history: Tensor, past_steps: int) -> Tensor:
        has_output = history.numel() and len(history) > past_steps
        if not (self.training and self.width and has_output):
            output = super()._read_delayed(history, past_steps)
            if self.training:  # DistributedDataParallel waits for a gradient, so give it zero
                output = output + 0 * self.delay.to(history.dtype)
            return output
        channel_shape = history.shape[history.dim() - self.delay.dim() :]
        delay = self.delay.expand(channel_shape).reshape(-1, 1)
        channels = len(delay)
        lags = torch.arange(past_steps, -1, -1, device=history.device) * self.dt
        gaussians = (-0.5 * ((lags - delay) / self.width) ** 2).softmax(1).to(history.dtype)
        # With time as rows and the batch as columns, the history is a channels-last image already.
        image = history.reshape(1, len(history), -1, channels).permute(0, 3, 1, 2)
        with no_float16_autocast(history):
            output = nn.functional.conv2d(image, gaussians[:, None, :, None], groups=channels)
        return output.permute(0, 2, 3, 1).reshape(len(history) - past_steps, *history.shape[1:])
