"""Labelled images, and what an array must be to become them."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...encoding import pixel_levels
from ...errors import InputError

AnyExamples = TypeVar("AnyExamples", bound=Any)  # Images or Sequences

MOST_CLASSES = 1000
_BLOCK_VALUES = 1 << 22


class Images(NamedTuple):
    pixels: Tensor  # uint8 [count, height, width]
    labels: Tensor  # int64 [count]

    @property
    def inputs(self) -> tuple[Tensor]:
        return (self.pixels,)

    def take(self, indices: Tensor | slice) -> "Images":
        return Images(self.pixels[indices], self.labels[indices])

    def batch(self, indices: Tensor | slice) -> "Images":
        return self.take(indices)

    def transposed(self) -> "Images":
        return Images(self.pixels.mT.contiguous(), self.labels)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.pixels.contiguous().numpy().data)
        digest.update(self.labels.contiguous().numpy().data)
        return digest.hexdigest()[:16]


def hold_out(everything: AnyExamples) -> tuple[AnyExamples, AnyExamples]:
    """A training and a test set from data that has no split; the test is a fixed seventh."""
    order = torch.randperm(len(everything.labels), generator=torch.Generator().manual_seed(0))
    size = -(-len(order) // 7)
    return everything.take(order[size:]), everything.take(order[:size])


def as_images(pixels: np.ndarray, labels: np.ndarray, origin: Path, remarks: list[str]) -> Images:
    """Adds to the `remarks` whatever it changes."""
    if pixels.ndim == 2 and (side := math.isqrt(pixels.shape[1])) ** 2 == pixels.shape[1]:
        pixels = pixels.reshape(len(pixels), side, side)
    if pixels.ndim == 4 and 1 in (pixels.shape[1], pixels.shape[3]):
        pixels = pixels[:, 0] if pixels.shape[1] == 1 else pixels[..., 0]
    elif pixels.ndim == 4 and 3 in (pixels.shape[1], pixels.shape[3]):
        pixels = pixels if pixels.shape[3] == 3 else np.moveaxis(pixels, 1, 3)
        remarks.append("colour turned to grey")
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim == 2 and labels.size and np.isin(labels, (0, 1)).all():
        if (labels.sum(1) != 1).any():
            raise InputError(f"{origin} gives an image several labels or none; keep one for each")
        labels = labels.argmax(1)
    is_picture = pixels.ndim == 3 or (pixels.ndim, pixels.shape[-1:]) == (4, (3,))
    if not is_picture or labels.ndim != 1 or len(pixels) != len(labels) or not pixels.size:
        raise InputError(
            f"{origin} has images of shape {list(pixels.shape)} and labels of shape "
            f"{list(labels.shape)}; give [count, height, width] and [count], with a count above 0"
        )
    classes = class_numbers(labels, origin)
    if pixels.dtype != np.uint8 or pixels.ndim == 4:
        low, high = (0, 255) if pixels.dtype == np.uint8 else (pixels.min(), pixels.max())
        blocks = np.array_split(pixels, -(-pixels.size // _BLOCK_VALUES))
        levels = (levels_of(block, low, high, origin, remarks) for block in blocks)
        pixels = np.concatenate([_grey(block) if block.ndim == 4 else block for block in levels])
    return Images(torch.from_numpy(np.ascontiguousarray(pixels)), classes)


def class_numbers(labels: np.ndarray, origin: Path) -> Tensor:
    labels = labels.astype(np.float64)
    if (wrong := ~np.isin(labels, np.arange(MOST_CLASSES))).any():
        raise InputError(
            f"{origin} has the label {labels[wrong][0]:g}; "
            f"number the classes from 0 to at most {MOST_CLASSES - 1}"
        )
    return torch.from_numpy(labels).long()


def levels_of(
    block: np.ndarray, low: float, high: float, origin: Path, remarks: list[str]
) -> np.ndarray:
    """uint8, from some of the pixels of a data set whose values reach from `low` to `high`."""
    values: np.ndarray = block.astype(np.float32, copy=False)
    if high > 255:
        raise InputError(f"{origin} has the pixel value {high:g}; scale them to 0...255")
    if -1.001 <= low <= -0.99 and high <= 1.001:
        values = ((values + 1) / 2).clip(0, 1)
        remarks += {"pixels taken from −1 to 1"}.difference(remarks)
    elif 1 < high < 1.5 and low > -0.3:  # as resampling leaves them
        values = values.clip(0, 1)
    elif low < -0.05 and high < 32:
        raise InputError(
            f"{origin} has negative values, down to {low:.3g}, as after normalising; save the "
            "pixels as 0 to 255, or 0 to 1"
        )
    elif high > 1:
        values = values / 255
    try:
        return pixel_levels(torch.from_numpy(np.ascontiguousarray(values))).numpy()
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None


def _grey(colour: np.ndarray) -> np.ndarray:
    return np.round(colour @ np.array([0.299, 0.587, 0.114], np.float32)).astype(np.uint8)
