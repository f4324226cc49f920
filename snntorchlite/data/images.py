"""Labelled images, and what an array must be to become them."""

import hashlib
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..encoding import pixel_levels
from ..errors import InputError

MOST_CLASSES = 1000


class Images(NamedTuple):
    pixels: Tensor  # uint8 [count, height, width]
    labels: Tensor  # int64 [count]

    def take(self, indices: Tensor | slice) -> "Images":
        return Images(self.pixels[indices], self.labels[indices])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.pixels.contiguous().numpy().data)
        digest.update(self.labels.contiguous().numpy().data)
        return digest.hexdigest()[:16]


def hold_out(everything: Images) -> tuple[Images, Images]:
    """A training and a test set from data that has no split; the test is a fixed seventh."""
    order = torch.randperm(len(everything.labels), generator=torch.Generator().manual_seed(0))
    size = -(-len(order) // 7)
    return everything.take(order[size:]), everything.take(order[:size])


def as_images(pixels: np.ndarray, labels: np.ndarray, origin: Path) -> Images:
    if pixels.ndim == 2 and (side := math.isqrt(pixels.shape[1])) ** 2 == pixels.shape[1]:
        pixels = pixels.reshape(len(pixels), side, side)
    if pixels.ndim == 4 and 1 in (pixels.shape[1], pixels.shape[3]):
        pixels = pixels[:, 0] if pixels.shape[1] == 1 else pixels[..., 0]
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if pixels.ndim != 3 or labels.ndim != 1 or len(pixels) != len(labels) or not pixels.size:
        raise InputError(
            f"{origin} has images of shape {list(pixels.shape)} and labels of shape "
            f"{list(labels.shape)}; give [count, height, width] and [count], with a count above 0"
        )
    labels = labels.astype(np.float64)
    if (wrong := ~np.isin(labels, np.arange(MOST_CLASSES))).any():
        raise InputError(
            f"{origin} has the label {labels[wrong][0]:g}; "
            f"number the classes from 0 to at most {MOST_CLASSES - 1}"
        )
    if pixels.dtype != np.uint8:
        pixels = pixels.astype(np.float32, copy=False)
        if pixels.max() > 1:  # levels from 0 to 255
            if pixels.max() > 255:
                raise InputError(
                    f"{origin} has the pixel value {pixels.max():g}; scale them to 0...255"
                )
            pixels = pixels / 255
    try:
        levels = pixel_levels(torch.from_numpy(np.ascontiguousarray(pixels)))
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None
    return Images(levels, torch.from_numpy(labels).long())
