"""Encoders: from values [batch, ...] to currents or spikes [T, batch, ...]."""

import warnings

import torch
from torch import Tensor

from ._checks import NON_NEGATIVE, NUMBER, POSITIVE, Value, check_count, has_values
from .core.migration_hints import built_in
from .core.neuron import Neuron, uniform_initial_state
from .core.parameters.module import ParameterModule
from .core.state import State, filled_like, working_dtype
from .core.surrogate import Surrogate

_OVERSHOOT = 1.5  # resampling and noise take values a little past 1


def pixel_levels(images: Tensor) -> Tensor:
    """Pixels as uint8, from integers in 0…255, or floats in [0, 1] at their nearest level."""
    if not isinstance(images, Tensor):
        raise TypeError(
            f"images must be a tensor, got {type(images).__name__}; see torch.as_tensor"
        )
    if images.dtype == torch.uint8:
        return images
    fractional = images.is_floating_point() or images.dtype == torch.bool
    values = images.detach().to(working_dtype(images)) * (255 if fractional else 1)
    if values.numel() and has_values(values):
        low, high = (bound.item() for bound in values.aminmax())
        if low != low:
            raise ValueError("the images contain NaN; pass uint8, or floats in [0, 1]")
        if low < -0.5:
            raise ValueError(
                "the images have negative values, as after transforms.Normalize; leave that out, "
                "and pass uint8 or floats in [0, 1]"
            )
        if high >= 255.5:
            raise ValueError(
                f"the images reach {images.max().item():g}; pass uint8 (0 to 255), or divide "
                "floats into [0, 1]"
            )
    return values.round().to(torch.uint8)


class PixelEncoder(ParameterModule):
    """A constant current I = offset + gain · k for the pixel level k = 1…255, and none for k = 0.

    The defaults are Kulkarni and Rajendran's. Their offset is exactly the neuron's rheobase, so
    that black never fires; giving black no current keeps that true under any rounding.

    Args:
        gain: pA per level.
        offset: pA.
    """

    offset: float
    gain: float

    def __init__(self, gain: float = 101.2, offset: float = 2700.0) -> None:
        super().__init__()
        self._add_setting("offset", offset, NUMBER)
        self._add_setting("gain", gain, NUMBER)

    def forward(self, images: Tensor, steps: int) -> Tensor:
        """Images [batch, ...], uint8 or floats in [0, 1], to currents [steps, batch, ...] in pA."""
        levels = pixel_levels(images)
        current = self.offset + self.gain * levels.to(working_dtype(images))
        current = _like(images, torch.where(levels > 0, current, 0))
        return current.expand(check_count("steps", steps, 0), *current.shape)


class ConstantEncoder(ParameterModule):
    """The same current at every step: I = offset + gain · x. It copies nothing.

    Args:
        gain: pA.
        offset: pA.
    """

    gain: Tensor
    offset: Tensor

    def __init__(self, gain: Value = 1.0, offset: Value = 0.0) -> None:
        super().__init__()
        self._add_parameter("gain", gain)
        self._add_parameter("offset", offset)

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """x [batch, ...], where uint8 stands for x / 255, to currents [steps, batch, ...]."""
        current = _like(x, self.offset + self.gain * _intensities(x, signed=True))
        return current.expand(check_count("steps", steps, 0), *current.shape)


class BernoulliEncoder(ParameterModule):
    """A spike in each step with probability min(1, gain · x), independently.

    Args:
        gain: the probability for x = 1.
        generator: the source of the draws; torch's own by default.
    """

    gain: float

    def __init__(self, gain: float = 1.0, *, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self._add_setting("gain", gain, NON_NEGATIVE)
        self.generator = generator

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """x ≥ 0 [batch, ...], where uint8 stands for x / 255, to spikes [steps, batch, ...]."""
        return _random_spikes(x, self.gain, steps, self.generator)


class PoissonEncoder(ParameterModule):
    """Random spikes at x · rate Hz whatever dt is, up to one in every step.

    Args:
        rate: Hz, for x = 1.
        dt: the time step, ms.
        generator: the source of the draws; torch's own by default.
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
        """x ≥ 0 [batch, ...], where uint8 stands for x / 255, to spikes [steps, batch, ...]."""
        return _random_spikes(x, self.rate * self.dt / 1000, steps, self.generator)


class LatencyEncoder(ParameterModule):
    """One spike, at step round((1 − x) · (steps − 1)): at once for x ≥ 1, and never for x = 0."""

    def forward(self, x: Tensor, steps: int) -> Tensor:
        """x ≥ 0 [batch, ...], where uint8 stands for x / 255, to spikes [steps, batch, ...]."""
        values = _intensities(x, gain=1.0)
        when = ((1 - values.clamp(max=1)) * (check_count("steps", steps, 0) - 1)).round()
        clock = torch.arange(steps, device=x.device).view(-1, *[1] * x.dim())
        return _like(x, (clock == when) & (values > 0))


@built_in
class ChangeEncoder(Neuron):
    """+1 where a signal has risen by `threshold` above its tracked level, −1 where it has fallen.

    Each spike moves the level by `threshold`, so the first value plus threshold · Σ spikes follows
    the signal. Input is a signal or video [T, batch, ...], and so is the output. The first step
    only sets the level. The state is "level" and "started".

    Args:
        threshold: in the signal's unit.
        surrogate: the spike's slope in the backward pass.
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
        spike = self.spike(x - level - self.threshold) - self.spike(level - x - self.threshold)
        started = torch.ones_like(state["started"])
        return spike, {"level": level + self.threshold * spike.detach(), "started": started}


def _intensities(x: Tensor, signed: bool = False, gain: float = 0.0) -> Tensor:
    """`gain` · x is where the caller saturates at 1, if it does."""
    values = x.to(working_dtype(x)) / (255 if x.dtype == torch.uint8 else 1)
    if not x.is_floating_point() and has_values(values) and (values > 1).any():
        raise ValueError(f"{x.dtype} input above 1 is ambiguous; pass uint8 grey levels, or floats")
    if has_values(values) and not (values == values if signed else values >= 0).all():
        raise ValueError(
            f"the input has {'' if signed else 'negative values or '}NaN; scale it into [0, 1], "
            "and leave out transforms.Normalize"
        )
    if gain and has_values(values) and (values > max(_OVERSHOOT, 1 / gain)).any():
        warnings.warn(
            f"the input reaches {values.max().item():g}, but the encoder saturates at "
            f"{1 / gain:g}; divide grey levels by 255, or pass them as uint8",
            stacklevel=2,
        )
    return values


def _like(x: Tensor, result: Tensor) -> Tensor:
    return result.to(x.dtype if x.is_floating_point() else working_dtype(x))


def _random_spikes(x: Tensor, gain: float, steps: int, generator: torch.Generator | None) -> Tensor:
    chance = gain * _intensities(x, gain=gain)
    shape = check_count("steps", steps, 0), *x.shape
    device = x.device if generator is None else generator.device
    draws = torch.rand(shape, generator=generator, device=device, dtype=chance.dtype)
    return _like(x, draws.to(x.device) < chance)
