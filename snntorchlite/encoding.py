"""Encoders, which turn values [batch, ...] into currents or spikes [T, batch, ...].

The values may be a tensor, a NumPy array or a list.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ._checks import NON_NEGATIVE, NUMBER, POSITIVE, Value, can_read, check_count
from ._torch_utils import widen_under_autocast
from .core.array_input import to_tensor
from .core.migration_hints import built_in
from .core.neuron import Neuron
from .core.parameters.module import ParameterModule
from .core.starting_state import uniform_initial_state
from .core.state import State, filled_like, working_dtype
from .core.surrogate import Surrogate

# Input up to this value causes no warning, since resampling and noise take it a little past 1.
_MAX_EXPECTED_INTENSITY = 1.5


class PixelEncoder(ParameterModule):
    """Encodes the grey level of each pixel as a constant current, with none for a black pixel.

        I = offset + gain · k    for a grey level k = 1…255, and I = 0 for k = 0

    The defaults are those of Kulkarni and Rajendran. Their offset is exactly their neuron's
    rheobase, so that a black pixel never causes a spike. Giving black no current at all keeps that
    true under any rounding.

    Args:
        gain: the current per level, in pA.
        offset: the current added to every pixel that is not black, in pA.

    Example:
        >>> pixels = torch.tensor([[0, 1, 255]], dtype=torch.uint8)
        >>> snn.PixelEncoder(gain=2.0, offset=100.0)(pixels, steps=2)[:, 0]
        tensor([[  0., 102., 610.],
                [  0., 102., 610.]])
    """

    offset: float
    gain: float

    def __init__(self, gain: float = 101.2, offset: float = 2700.0) -> None:
        super().__init__()
        self._add_setting("offset", offset, NUMBER)
        self._add_setting("gain", gain, NUMBER)

    def forward(self, images: Tensor, steps: int) -> Tensor:
        """Encode images as currents [steps, batch, ...] in pA.

        Args:
            images: [batch, ...], as uint8 or as floats in [0, 1].
            steps: the number of time steps, T.
        """
        images = widen_under_autocast(_to_input(images))
        current = pixel_current(self, to_pixel_levels(images).to(working_dtype(images)))
        return _repeat_over_time(current.to(_output_dtype(images)), steps)


def pixel_current(encoder: PixelEncoder, levels: Tensor) -> Tensor:
    """The encoder's current for grey levels from 0 to 255, which are given as floats."""
    return torch.where(levels > 0, encoder.offset + encoder.gain * levels, 0)


class ConstantEncoder(ParameterModule):
    """Encodes each value as a current that is the same at every step (direct encoding).

        I = offset + gain · x

    All steps share one tensor's memory.

    Args:
        gain: the current for x = 1, in pA.
        offset: the current for x = 0, in pA.

    Example:
        >>> encoder = snn.ConstantEncoder(gain=2.0)
        >>> encoder(torch.tensor([[0.0, 0.5, 1.0]]), steps=2)[:, 0]
        tensor([[0., 1., 2.],
                [0., 1., 2.]])
    """

    gain: Tensor
    offset: Tensor

    def __init__(self, gain: Value = 1.0, offset: Value = 0.0) -> None:
        super().__init__()
        self._add_parameter("gain", gain)
        self._add_parameter("offset", offset)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """Encode values as currents [steps, batch, ...] in pA.

        Args:
            x: the values [batch, ...]. uint8 is divided by 255.
            steps: the number of time steps, T.
        """
        x = widen_under_autocast(_to_input(x))
        intensities = _to_intensities(x)
        if can_read(intensities) and intensities.isnan().any():
            raise ValueError(
                "the input contains NaN; scale it into [0, 1], and leave out transforms.Normalize"
            )
        current = self.offset + self.gain * intensities
        return _repeat_over_time(current.to(_output_dtype(x)), steps)


class BernoulliEncoder(ParameterModule):
    """Encodes each value as the probability of a spike in each step (rate coding).

    The spikes are independent, and each has the probability min(1, gain · x).

    Args:
        gain: the probability of a spike for x = 1.
        generator: the random number generator. The default is torch's global one.

    Example:
        >>> spikes = snn.BernoulliEncoder()(torch.tensor([[0.0, 0.3, 1.0]]), steps=10_000)
        >>> spikes.mean(0).round(decimals=1)  # spikes per step
        tensor([[0.0000, 0.3000, 1.0000]])
    """

    gain: float

    def __init__(self, gain: float = 1.0, *, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self._add_setting("gain", gain, NON_NEGATIVE)
        self.generator = generator

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """Encode values as random spikes [steps, batch, ...].

        Args:
            x: the values [batch, ...], which must not be negative. uint8 is divided by 255.
            steps: the number of time steps, T.
        """
        return _draw_spikes(x, self.gain, steps, self.generator)


class PoissonEncoder(ParameterModule):
    """Encodes each value as a Poisson spike train with a firing rate of x · rate, in Hz.

    The rate does not depend on the time step, except that there is at most one spike per step.

    Args:
        rate: the firing rate for x = 1, in Hz.
        dt: the time step, in ms.
        generator: the random number generator. The default is torch's global one.

    Example:
        >>> encoder = snn.PoissonEncoder(rate=200.0, dt=1.0)
        >>> spikes = encoder(torch.tensor([[0.0, 0.5, 1.0]]), steps=10_000)
        >>> spikes.mean(0).round(decimals=1)  # spikes per ms, so 0, 100 and 200 Hz
        tensor([[0.0000, 0.1000, 0.2000]])
    """

    rate: float
    dt: float

    def __init__(
        self, rate: float = 100.0, dt: float = 1.0, *, generator: torch.Generator | None = None
    ) -> None:
        super().__init__()
        self._add_setting("rate", rate, NON_NEGATIVE)
        self._add_setting("dt", dt, POSITIVE)
        self.generator = generator

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """Encode values as random spikes [steps, batch, ...].

        Args:
            x: the values [batch, ...], which must not be negative. uint8 is divided by 255.
            steps: the number of time steps, T.
        """
        return _draw_spikes(x, spikes_per_step(self), steps, self.generator)


def spikes_per_step(encoder: PoissonEncoder) -> float:
    """The probability of a spike in one step, for x = 1."""
    return encoder.rate * encoder.dt / 1000


class LatencyEncoder(ParameterModule):
    """Encodes each value as the time of a single spike, so that larger values fire earlier.

        the spike's step = round((1 − x) · (steps − 1))

    A value of 1 or more fires at the first step, and a value of 0 never fires.

    Example:
        >>> snn.LatencyEncoder()([[1.0, 0.5, 0.0]], steps=3)[:, 0]  # a row for each step
        tensor([[1., 0., 0.],
                [0., 1., 0.],
                [0., 0., 0.]])
    """

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """Encode values as spikes [steps, batch, ...], with at most one spike for each value.

        Args:
            x: the values [batch, ...], which must not be negative. uint8 is divided by 255.
            steps: the number of time steps, T.
        """
        x = _to_input(x)
        intensities = _to_intensities(x)
        _check_spike_intensities(intensities, gain=1.0)
        check_count("steps", steps, 0)
        spike_step = ((1 - intensities.clamp(max=1)) * (steps - 1)).round()
        step_index = torch.arange(steps, device=x.device).view(-1, *[1] * x.dim())
        spikes = (step_index == spike_step) & (intensities > 0)
        return spikes.to(_output_dtype(x))


@built_in
class ChangeEncoder(Neuron):
    """Encodes the rises and falls of a signal as spikes of +1 and −1 (delta modulation).

    It tracks a level, and outputs +1 where the signal is `threshold` or more above that level, and
    −1 where it is that far below.

    Each spike moves the level by `threshold`, so the first value plus threshold · Σ spikes follows
    the signal. The input is a signal or a video [T, batch, ...], and the output has the same shape.
    The first step only sets the level. The state variables are "level" and "started".

    Args:
        threshold: the change that causes a spike, in the signal's unit.
        surrogate: the surrogate gradient, which is the slope that a spike has in the backward pass.
            The default is `snn.surrogate.ArcTan()`.

    Example:
        >>> signal = torch.tensor([0.0, 0.5, 1.0, 2.0, 2.0, 1.0])[:, None]
        >>> snn.ChangeEncoder(threshold=1.0)(signal).flatten().tolist()
        [0.0, 0.0, 1.0, 1.0, 0.0, -1.0]
    """

    threshold: Tensor

    def __init__(self, threshold: Value = 0.1, *, surrogate: Surrogate | None = None) -> None:
        super().__init__(surrogate=surrogate)
        self._add_parameter("threshold", threshold, POSITIVE._replace(learned=(1e-9, 1e9)))

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"level": filled_like(x), "started": torch.zeros_like(x, dtype=torch.bool)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        level = torch.where(state["started"], state["level"], x)
        rise = self.spike(x - level - self.threshold)
        fall = self.spike(level - x - self.threshold)
        spike = rise - fall
        started = torch.ones_like(state["started"])
        return spike, {"level": level + self.threshold * spike.detach(), "started": started}


def to_pixel_levels(images: Tensor) -> Tensor:
    """Convert images to uint8. Integers must be in 0…255, and floats in [0, 1] are rounded."""
    if not isinstance(images, Tensor):
        raise TypeError(
            f"images must be a tensor, got {type(images).__name__}; convert them with "
            "torch.as_tensor"
        )
    if images.dtype == torch.uint8:
        return images
    is_unit_range = images.is_floating_point() or images.dtype == torch.bool
    scale = 255 if is_unit_range else 1
    levels = images.detach().to(working_dtype(images)) * scale
    if levels.numel() and can_read(levels):
        _check_pixel_range(levels, images)
    return levels.round().to(torch.uint8)


def _check_pixel_range(levels: Tensor, images: Tensor) -> None:
    """Raise unless every level rounds to 0…255. `images` are the values that the user passed."""
    lowest, highest = (bound.item() for bound in levels.aminmax())
    if math.isnan(lowest):
        raise ValueError("the images contain NaN; pass uint8, or floats in [0, 1]")
    if lowest < -0.5:
        raise ValueError(
            "the images have negative values, as they do after transforms.Normalize; leave that "
            "transform out, and pass uint8 or floats in [0, 1]"
        )
    if highest >= 255.5:
        raise ValueError(
            f"the images have values up to {images.max().item():g}; pass uint8 (0 to 255), or "
            "scale floats into [0, 1]"
        )


def _to_input(x: Any) -> Tensor:
    """NumPy's floats are float64, which the next layer would reject, so they get torch's dtype."""
    if isinstance(x, Tensor):
        return x
    x = to_tensor(x, "the input")
    return x.to(torch.get_default_dtype()) if x.dtype == torch.float64 else x


def _to_intensities(x: Tensor) -> Tensor:
    """Convert an encoder's input to floats, with uint8 divided by 255."""
    full_scale = 255 if x.dtype == torch.uint8 else 1
    intensities = x.to(working_dtype(x)) / full_scale
    if not x.is_floating_point() and can_read(intensities) and (intensities > 1).any():
        raise ValueError(
            f"the input is {x.dtype} with values above 1, so its scale is unknown; pass uint8 grey "
            "levels, or floats"
        )
    return intensities


def _check_spike_intensities(intensities: Tensor, gain: float) -> None:
    """Check the input of a spike encoder, which saturates where gain · intensity reaches 1."""
    if not can_read(intensities):
        return
    if not (intensities >= 0).all():
        raise ValueError(
            "the input contains negative values or NaN; scale it into [0, 1], and leave out "
            "transforms.Normalize"
        )
    if gain == 0:
        return
    saturation = 1 / gain
    if (intensities > max(_MAX_EXPECTED_INTENSITY, saturation)).any():
        warnings.warn(
            f"the input reaches {intensities.max().item():g}, but the encoder saturates at "
            f"{saturation:g}; divide grey levels by 255, or pass them as uint8",
            stacklevel=2,
        )


def _draw_spikes(x: Tensor, gain: float, steps: int, generator: torch.Generator | None) -> Tensor:
    """Draw spikes [steps, *x.shape], each with the probability gain · x."""
    x = _to_input(x)
    intensities = _to_intensities(x)
    _check_spike_intensities(intensities, gain)
    check_count("steps", steps, 0)
    probability = gain * intensities
    # A generator can only draw on its own device, which need not be the input's.
    device = x.device if generator is None else generator.device
    draws = torch.rand(
        (steps, *x.shape), generator=generator, device=device, dtype=probability.dtype
    )
    spikes = draws.to(x.device) < probability
    return spikes.to(_output_dtype(x))


def _repeat_over_time(current: Tensor, steps: int) -> Tensor:
    """A view [steps, *current.shape], which copies nothing."""
    check_count("steps", steps, 0)
    return current.expand(steps, *current.shape)


def _output_dtype(x: Tensor) -> torch.dtype:
    """An encoder keeps a floating-point dtype, even half precision. Integers become floats."""
    return x.dtype if x.is_floating_point() else working_dtype(x)
