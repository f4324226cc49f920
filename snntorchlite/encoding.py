"""Encoders: from values [batch, ...] to currents or spikes [T, batch, ...]."""

import torch
from torch import Tensor

from .neurons.base import working_dtype
from .neurons.constants import NUMBER, Configured, check_count, has_values


def pixel_levels(images: Tensor) -> Tensor:
    """Pixels as uint8, from integers in 0…255 or floats in [0, 1], which go to the nearest level."""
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


class PixelEncoder(Configured):
    """A constant current I = offset + gain · k for the pixel level k = 1…255, and none for k = 0.

    The defaults are Kulkarni and Rajendran's. Their offset is exactly the neuron's rheobase, so
    that black never fires; giving black no current keeps that true under any rounding.

    Args:
        offset: pA.
        gain: pA per level.
    """

    offset: float
    gain: float

    def __init__(self, offset: float = 2700.0, gain: float = 101.2) -> None:
        super().__init__()
        self._setting("offset", offset, NUMBER)
        self._setting("gain", gain, NUMBER)

    def forward(self, images: Tensor, steps: int) -> Tensor:
        """Images [batch, ...], uint8 or floats in [0, 1], to currents [steps, batch, ...] in pA."""
        levels = pixel_levels(images)
        current = self.offset + self.gain * levels.to(working_dtype(images))
        current = torch.where(levels > 0, current, 0)
        current = current.to(images.dtype) if images.is_floating_point() else current
        return current.expand(check_count("steps", steps, 0), *current.shape)
