"""Random distortions of images and of sequences, for data augmentation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..examples.base import Shard
from ..examples.labels import NO_LABEL
from ..examples.sequences import Padded
from .random_draws import Draws
from .sound_augmentation import SoundDistortion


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
    draws = Draws(generator, shard or Shard(slice(None), len(pixels)))
    if flip:
        pixels = _random_flip(pixels, draws)
    limits = _AffineLimits(rotation, scale, shear, shift)
    if not any(limits):
        return pixels
    moved = _random_affine(pixels.float(), draws, limits, "bilinear")
    return moved.round().to(torch.uint8)


def distort_sequences(
    batch: Padded,
    generator: torch.Generator,
    *,
    stretch: float = 0.0,
    slide: float = 0.0,
    mask: float = 0.0,
    rise: float = 0.0,
    sound: SoundDistortion | None = None,
    rotation: float = 0.0,
    scale: float = 0.0,
    shear: float = 0.0,
    shift: float = 0.0,
    flip: bool = False,
    shard: Shard | None = None,
) -> Padded:
    """Distort each sequence separately. The limits are those of a recipe's `augment` table.

    `slide`, `rise` and `sound` apply only to channels, [T, batch, channels]. The affine
    distortions and `flip` apply only to frames, [T, batch, ..., height, width]. With
    `shard`, the sequences are that part of a larger batch, and are padded to its length.
    """
    draws = Draws(generator, shard or Shard(slice(None), len(batch.lengths), batch.lengths))
    if stretch:
        batch = _stretch_time(batch, draws, stretch)
    x, lengths, labels = batch
    limits = _AffineLimits(rotation, scale, shear, shift)
    if x.dim() > 3 and (flip or any(limits)):
        x = _distort_frames(x, draws, limits, flip)
    has_channels = x.dim() == 3
    if has_channels and (slide or rise):
        x = _slide_channels(x, draws, slide, rise)
    if has_channels and sound:
        x, lengths = sound(x, lengths, draws)
    if has_channels and mask:
        width = x.shape[2]
        x = x * _outside_random_span(torch.arange(width) / width, draws, mask, 1)

    # Stretching and noise also fill the padding, so it is cleared again.
    steps = torch.arange(len(x))[:, None]
    is_kept = steps < lengths
    if labels.dim() == 2:
        labels = labels.masked_fill(~is_kept, NO_LABEL)
    if mask:
        is_kept &= _outside_random_span(steps / lengths, draws, mask)
    trailing_axes = [1] * (x.dim() - 2)
    return Padded(x * is_kept.view(*is_kept.shape, *trailing_axes), lengths, labels)


def _random_flip(images: Tensor, draws: Draws) -> Tensor:
    is_mirrored = draws.uniform(*[1] * (images.dim() - 1)) < 0
    return torch.where(is_mirrored, images.flip(-1), images)


def _random_affine(
    images: Tensor,
    draws: Draws,
    limits: _AffineLimits,
    interpolation: str,
) -> Tensor:
    height, width = images.shape[-2:]
    generator, shard = draws
    amounts = torch.rand(6, shard.batch_size, 1, 1, generator=generator, dtype=torch.float32)
    amounts = amounts[:, shard.samples] * 2 - 1
    angle = amounts[0] * math.radians(limits.rotation)
    slant = amounts[1] * limits.shear
    shift_x, shift_y = amounts[2:4] * limits.shift
    scale_x, scale_y = 1 + amounts[4:6] * limits.scale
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


def _stretch_time(batch: Padded, draws: Draws, limit: float) -> Padded:
    """Resample each sequence to a random length, by repeating or dropping steps."""
    x, lengths, labels = batch
    # The longest new length of the whole batch sets how much noise is drawn later.
    shard = draws.shard
    assert shard.lengths is not None
    factors = 1 + limit * draws._replace(shard=shard._replace(samples=slice(None))).uniform()
    all_new_lengths = (shard.lengths * factors).round().long().clamp(min=1)
    new_lengths = all_new_lengths[shard.samples]
    new_steps = torch.arange(int(all_new_lengths.max()))[:, None]
    source_steps = ((new_steps + 0.5) * lengths / new_lengths).long().minimum(lengths - 1)
    samples = torch.arange(len(lengths))
    if labels.dim() == 2:
        labels = labels[source_steps, samples]
    return Padded(x[source_steps, samples], new_lengths, labels)


def _distort_frames(x: Tensor, draws: Draws, limits: _AffineLimits, flip: bool) -> Tensor:
    """Move all frames of a sequence alike, without interpolation, so event counts stay whole."""
    count = x.shape[1]
    height, width = x.shape[-2:]
    # Distorting an image of pixel numbers tells where each pixel comes from. They count from 1,
    # since a pixel from outside the frame gets 0.
    numbers = torch.arange(1.0, height * width + 1).view(height, width).expand(count, -1, -1)
    if flip:
        numbers = _random_flip(numbers, draws)
    sources = _random_affine(numbers, draws, limits, "nearest").long()
    polarity_axes = [1] * (x.dim() - 4)
    sources = sources.view(count, *polarity_axes, -1)
    pixels = x.flatten(-2)
    moved = pixels.gather(-1, (sources - 1).clamp(min=0).expand_as(pixels))
    return (moved * (sources > 0)).view_as(x)


def _slide_channels(x: Tensor, draws: Draws, limit: float, rise: float) -> Tensor:
    """Shift x [T, batch, channels] across its channels, by `rise` ± `limit` of them."""
    width = x.shape[2]
    channels = torch.arange(width, dtype=torch.float32)
    source = (channels + limit * draws.uniform(1) - rise).clamp(0, width - 1)
    below = x.gather(2, source.floor().long().expand_as(x))
    above = x.gather(2, source.ceil().long().expand_as(x))
    return torch.lerp(below, above, source % 1)


def _outside_random_span(positions: Tensor, draws: Draws, max_length: float, *shape: int) -> Tensor:
    """Draw spans [samples, *shape] within 0 to 1, and tell which positions lie outside them."""
    centre = (draws.uniform(*shape) + 1) / 2
    length = max_length * draws.uniform(*shape).abs()
    return (positions - centre).abs() >= length / 2
