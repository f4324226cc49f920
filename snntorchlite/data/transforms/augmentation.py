"""Random distortions of images and of sequences."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..examples.sequences import NO_LABEL, Padded


def distort(
    pixels: Tensor,
    generator: torch.Generator,
    *,
    rotation: float = 0.0,
    scale: float = 0.0,
    shear: float = 0.0,
    shift: float = 0.0,
    flip: bool = False,
) -> Tensor:
    """uint8 images [B, H, W], each under a distortion of its own.

    Each is uniform within ± its limit: `rotation` in degrees, and `shift` in pixels.
    """
    if flip:
        mirrored = torch.rand(len(pixels), 1, 1, generator=generator) < 0.5
        pixels = torch.where(mirrored, pixels.flip(2), pixels)
    if not (rotation or scale or shear or shift):
        return pixels
    return _moved(pixels.float(), generator, rotation, scale, shear, shift).round().to(torch.uint8)


def _moved(
    pictures: Tensor,
    generator: torch.Generator,
    rotation: float,
    scale: float,
    shear: float,
    shift: float,
    mode: str = "bilinear",
) -> Tensor:
    count, height, width = pictures.shape
    draws = torch.rand(6, count, 1, 1, generator=generator, dtype=torch.float32) * 2 - 1
    angle, slant = draws[0] * math.radians(rotation), draws[1] * shear
    # Elementwise, because a matrix product may round differently with the number of threads.
    x = torch.arange(width, dtype=torch.float32) - (width - 1) / 2 + draws[2] * shift
    y = torch.arange(height, dtype=torch.float32)[:, None] - (height - 1) / 2 + draws[3] * shift
    x, y = x * (1 + draws[4] * scale), y * (1 + draws[5] * scale)
    cos, sin = angle.cos(), angle.sin()
    columns = cos * (2 / width) * x + (cos * slant - sin) * (2 / width) * y
    rows = sin * (2 / height) * x + (sin * slant + cos) * (2 / height) * y
    grid = torch.stack([columns, rows], dim=-1)
    return grid_sample(pictures[:, None], grid, mode, align_corners=False)[:, 0]


def distort_sequences(
    batch: Padded,
    generator: torch.Generator,
    *,
    stretch: float = 0.0,
    slide: float = 0.0,
    mask: float = 0.0,
    colour: float = 0.0,
    noise: float = 0.0,
    flip: bool = False,
    **affine: float,
) -> Padded:
    """Each sequence under distortions of its own, which a recipe's `augment` table describes."""
    x, lengths, labels = batch

    def uniform(*shape: int) -> Tensor:
        return torch.rand(len(lengths), *shape, generator=generator) * 2 - 1

    if stretch:
        own = (lengths * (1 + stretch * uniform())).round().long().clamp(min=1)
        then = ((torch.arange(int(own.max()))[:, None] + 0.5) * lengths / own).long()
        place = then.minimum(lengths - 1), torch.arange(len(own))
        x, lengths, labels = x[place], own, labels[place] if labels.dim() == 2 else labels
    clock = torch.arange(len(x))[:, None]
    if x.dim() > 3 and (flip or any(affine.values())):
        x = _moved_frames(x, generator, flip, affine)
    if x.dim() == 3:
        channels = torch.arange(size := x.shape[2], dtype=torch.float32)
        if slide:
            source = (channels + slide * uniform(1)).clamp(0, size - 1)
            low, high = (ends.long().expand_as(x) for ends in (source.floor(), source.ceil()))
            x = torch.lerp(x.gather(2, low), x.gather(2, high), source % 1)
        waves = torch.cos(torch.arange(1, 5)[:, None] * math.pi * channels / size)
        if colour:  # in levels, which are logarithmic, a filter adds a smooth curve
            x = (x + (x > 0) * colour * (uniform(4, 1) * waves).mean(1) * 2).clamp(min=0)
        if noise:
            floor = noise * (uniform(1) + (uniform(4, 1) * waves).mean(1))
            x = x.maximum(floor + 0.05 * torch.randn(x.shape, generator=generator) * (floor > 0))
        if mask:
            x = x * _outside_a_stretch(channels, size, mask, uniform(1), uniform(1))
    is_kept = clock < lengths
    if labels.dim() == 2:
        labels = labels.masked_fill(~is_kept, NO_LABEL)
    if mask:
        is_kept &= _outside_a_stretch(clock, lengths, mask, uniform(), uniform())
    return Padded(x * is_kept.view(*is_kept.shape, *[1] * (x.dim() - 2)), lengths, labels)


def _outside_a_stretch(
    places: Tensor, size: Tensor | int, longest: float, middle: Tensor, length: Tensor
) -> Tensor:
    """`middle` and `length` are draws from −1 to 1."""
    return (places / size - (middle + 1) / 2).abs() >= longest * length.abs() / 2


def _moved_frames(
    x: Tensor, generator: torch.Generator, flip: bool, affine: dict[str, float]
) -> Tensor:
    """Each pixel takes its nearest source's values at all times, so counts stay counts."""
    count, (height, width) = x.shape[1], x.shape[-2:]
    places = torch.arange(1.0, height * width + 1).view(height, width).expand(count, -1, -1)
    if flip:
        places = torch.where(
            torch.rand(count, 1, 1, generator=generator) < 0.5, places.flip(2), places
        )
    sources = _moved(places, generator, **affine, mode="nearest").long()
    sources, flat = sources.view(count, *[1] * (x.dim() - 4), -1), x.flatten(-2)
    return (flat.gather(-1, (sources - 1).clamp(min=0).expand_as(flat)) * (sources > 0)).view_as(x)
