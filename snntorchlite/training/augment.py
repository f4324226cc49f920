"""Random affine distortions of images."""

import math

import torch
from torch import Tensor

from .recipe import Augment


def distort(pixels: Tensor, limits: Augment, generator: torch.Generator) -> Tensor:
    """uint8 images [B, H, W], each under a distortion of its own."""
    if limits.flip:
        mirrored = torch.rand(len(pixels), 1, 1, generator=generator) < 0.5
        pixels = torch.where(mirrored, pixels.flip(2), pixels)
    if not (limits.rotation or limits.scale or limits.shear or limits.shift):
        return pixels
    count, height, width = pixels.shape
    draws = torch.rand(6, count, 1, 1, generator=generator, dtype=torch.float32) * 2 - 1
    angle, shear = draws[0] * math.radians(limits.rotation), draws[1] * limits.shear
    # Elementwise, because a matrix product may round differently with the number of threads.
    x = torch.arange(width, dtype=torch.float32) - (width - 1) / 2 + draws[2] * limits.shift
    y = (
        torch.arange(height, dtype=torch.float32)[:, None]
        - (height - 1) / 2
        + draws[3] * limits.shift
    )
    x, y = x * (1 + draws[4] * limits.scale), y * (1 + draws[5] * limits.scale)
    cos, sin = angle.cos(), angle.sin()
    columns = cos * (2 / width) * x + (cos * shear - sin) * (2 / width) * y
    rows = sin * (2 / height) * x + (sin * shear + cos) * (2 / height) * y
    grid = torch.stack([columns, rows], dim=-1)
    moved = torch.nn.functional.grid_sample(pixels[:, None].float(), grid, align_corners=False)
    return moved[:, 0].round().to(torch.uint8)
