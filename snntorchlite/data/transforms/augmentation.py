"""Random distortions of images and of sequences, for data augmentation.

A run is reproducible only while the random numbers are drawn in the same order. A process
that has a `Shard` of a batch therefore draws the whole batch's numbers, and uses those of its own
samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..examples.base import Shard
from ..examples.labels import NO_LABEL
from ..examples.sequences import Padded

_CURVE_COSINES = 4  # A random smooth curve across the channels mixes this many cosines.
_NOISE_ROUGHNESS = 0.05  # the standard deviation of the levels around a noise floor


class _AffineLimits(NamedTuple):
    rotation: float  # degrees
    scale: float
    shear: float
    shift: float  # pixels


def distort(
    pixels: Tensor,
    generator: torch.Generator,
    *,
    rotation: float = 0.0,
    scale: float = 0.0,
    shear: float = 0.0,
    shift: float = 0.0,
    flip: bool = False,
    shard: Shard | None = None,
) -> Tensor:
    """Apply a separate random affine distortion to each of the uint8 images [B, ..., H, W].

    Each amount is uniform within ± its limit. `rotation` is in degrees and `shift` in pixels.
    `flip` mirrors half of the images from left to right. With `shard`, the images are that part of
    a larger batch.
    """
    shard = shard or Shard(slice(None), len(pixels))
    if flip:
        pixels = _random_flip(pixels, generator, shard)
    limits = _AffineLimits(rotation, scale, shear, shift)
    if not any(limits):
        return pixels
    moved = _random_affine(pixels.float(), generator, shard, limits, "bilinear")
    return moved.round().to(torch.uint8)


def distort_sequences(
    batch: Padded,
    generator: torch.Generator,
    *,
    stretch: float = 0.0,
    slide: float = 0.0,
    mask: float = 0.0,
    colour: float = 0.0,
    noise: float = 0.0,
    rotation: float = 0.0,
    scale: float = 0.0,
    shear: float = 0.0,
    shift: float = 0.0,
    flip: bool = False,
    shard: Shard | None = None,
) -> Padded:
    """Distort each sequence separately. The limits are those of a recipe's `augment` table.

    `slide`, `colour` and `noise` apply only to channels, [T, batch, channels]. The affine
    distortions and `flip` apply only to frames, [T, batch, ..., height, width]. With
    `shard`, the sequences are that part of a larger batch, and are padded to its length.
    """
    shard = shard or Shard(slice(None), len(batch.lengths), batch.lengths)
    if stretch:
        batch = _stretch_time(batch, generator, shard, stretch)
    x, lengths, labels = batch
    limits = _AffineLimits(rotation, scale, shear, shift)
    if x.dim() > 3 and (flip or any(limits)):
        x = _distort_frames(x, generator, shard, limits, flip)
    if x.dim() == 3:
        x = _distort_channels(x, generator, shard, slide, colour, noise, mask)

    # Stretching and noise also fill the padding, so it is cleared again.
    steps = torch.arange(len(x))[:, None]
    is_kept = steps < lengths
    if labels.dim() == 2:
        labels = labels.masked_fill(~is_kept, NO_LABEL)
    if mask:
        is_kept &= _outside_random_span(steps / lengths, generator, shard, mask)
    trailing_axes = [1] * (x.dim() - 2)
    return Padded(x * is_kept.view(*is_kept.shape, *trailing_axes), lengths, labels)


def _uniform(generator: torch.Generator, shard: Shard, *shape: int) -> Tensor:
    """Draw [samples, *shape] uniformly from −1 to 1."""
    return torch.rand(shard.batch_size, *shape, generator=generator)[shard.samples] * 2 - 1


def _random_flip(images: Tensor, generator: torch.Generator, shard: Shard) -> Tensor:
    is_mirrored = _uniform(generator, shard, *[1] * (images.dim() - 1)) < 0
    return torch.where(is_mirrored, images.flip(-1), images)


def _random_affine(
    images: Tensor,
    generator: torch.Generator,
    shard: Shard,
    limits: _AffineLimits,
    interpolation: str,
) -> Tensor:
    height, width = images.shape[-2:]
    draws = torch.rand(6, shard.batch_size, 1, 1, generator=generator, dtype=torch.float32)
    draws = draws[:, shard.samples] * 2 - 1
    angle = draws[0] * math.radians(limits.rotation)
    slant = draws[1] * limits.shear
    shift_x, shift_y = draws[2:4] * limits.shift
    scale_x, scale_y = 1 + draws[4:6] * limits.scale
    # The grid is computed elementwise, because a matrix product may round differently with the
    # number of threads.
    x = (torch.arange(width, dtype=torch.float32) - (width - 1) / 2 + shift_x) * scale_x
    y = (torch.arange(height, dtype=torch.float32)[:, None] - (height - 1) / 2 + shift_y) * scale_y
    cos, sin = angle.cos(), angle.sin()
    columns = cos * (2 / width) * x + (cos * slant - sin) * (2 / width) * y
    rows = sin * (2 / height) * x + (sin * slant + cos) * (2 / height) * y
    grid = torch.stack([columns, rows], dim=-1)
    planes = images if images.dim() == 4 else images[:, None]
    return grid_sample(planes, grid, interpolation, align_corners=False).view_as(images)


def _stretch_time(batch: Padded, generator: torch.Generator, shard: Shard, limit: float) -> Padded:
    """Resample each sequence to a random length, by repeating or dropping steps."""
    x, lengths, labels = batch
    # The longest new length of the whole batch sets how much noise is drawn later.
    assert shard.lengths is not None
    factors = 1 + limit * _uniform(generator, shard._replace(samples=slice(None)))
    all_new_lengths = (shard.lengths * factors).round().long().clamp(min=1)
    new_lengths = all_new_lengths[shard.samples]
    new_steps = torch.arange(int(all_new_lengths.max()))[:, None]
    source_steps = ((new_steps + 0.5) * lengths / new_lengths).long().minimum(lengths - 1)
    samples = torch.arange(len(lengths))
    if labels.dim() == 2:
        labels = labels[source_steps, samples]
    return Padded(x[source_steps, samples], new_lengths, labels)


def _distort_frames(
    x: Tensor, generator: torch.Generator, shard: Shard, limits: _AffineLimits, flip: bool
) -> Tensor:
    """Move all frames of a sequence alike, without interpolation, so event counts stay whole."""
    count = x.shape[1]
    height, width = x.shape[-2:]
    # Distorting an image of pixel numbers tells where each pixel comes from. They count from 1,
    # since a pixel from outside the frame gets 0.
    numbers = torch.arange(1.0, height * width + 1).view(height, width).expand(count, -1, -1)
    if flip:
        numbers = _random_flip(numbers, generator, shard)
    sources = _random_affine(numbers, generator, shard, limits, "nearest").long()
    polarity_axes = [1] * (x.dim() - 4)
    sources = sources.view(count, *polarity_axes, -1)
    pixels = x.flatten(-2)
    moved = pixels.gather(-1, (sources - 1).clamp(min=0).expand_as(pixels))
    return (moved * (sources > 0)).view_as(x)


def _distort_channels(
    x: Tensor,
    generator: torch.Generator,
    shard: Shard,
    slide: float,
    colour: float,
    noise: float,
    mask: float,
) -> Tensor:
    """Distort x [T, batch, channels] across its channels, in the same way at every step."""
    steps, _, width = x.shape
    channels = torch.arange(width, dtype=torch.float32)
    cosines = torch.cos(torch.arange(1, _CURVE_COSINES + 1)[:, None] * math.pi * channels / width)

    def draw_smooth_curve() -> Tensor:
        return (_uniform(generator, shard, _CURVE_COSINES, 1) * cosines).mean(1)

    if slide:
        source = (channels + slide * _uniform(generator, shard, 1)).clamp(0, width - 1)
        below = x.gather(2, source.floor().long().expand_as(x))
        above = x.gather(2, source.ceil().long().expand_as(x))
        x = torch.lerp(below, above, source % 1)
    if colour:  # The levels are logarithmic, so a microphone's filter adds a smooth curve.
        x = (x + (x > 0) * colour * draw_smooth_curve() * 2).clamp(min=0)
    if noise:
        floor = noise * (_uniform(generator, shard, 1) + draw_smooth_curve())
        draws = torch.randn(steps, shard.batch_size, width, generator=generator)
        roughness = _NOISE_ROUGHNESS * draws[:, shard.samples]
        x = x.maximum(floor + roughness * (floor > 0))
    if mask:
        x = x * _outside_random_span(channels / width, generator, shard, mask, 1)
    return x


def _outside_random_span(
    positions: Tensor, generator: torch.Generator, shard: Shard, max_length: float, *shape: int
) -> Tensor:
    """Draw spans [samples, *shape] within 0 to 1, and tell which positions lie outside them."""
    centre = (_uniform(generator, shard, *shape) + 1) / 2
    length = max_length * _uniform(generator, shard, *shape).abs()
    return (positions - centre).abs() >= length / 2
