"""Random affine distortions of images."""

import math

import torch
from torch import Tensor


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
    count, height, width = pixels.shape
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
    moved = torch.nn.functional.grid_sample(pixels[:, None].float(), grid, align_corners=False)
    return moved[:, 0].round().to(torch.uint8)
