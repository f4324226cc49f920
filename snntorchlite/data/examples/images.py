"""Labelled images in memory, and their conversion from the arrays that files hold."""

import hashlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...encoding import to_pixel_levels
from ...errors import InputError
from .base import Shard
from .labels import labels_to_tensor

_VALUES_PER_BLOCK = 1 << 22  # Converting block by block bounds the memory for float copies.
_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # red, green and blue


class Images(NamedTuple):
    """Labelled images. They are dense already, so this is both an `Examples` and a `Batch`."""

    pixels: Tensor  # uint8 [count, height, width] or, in colour, [count, 3, height, width]
    labels: Tensor  # int64 [count]

    @property
    def noun(self) -> str:
        return "image"

    @property
    def image_size(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape[-2:])

    @property
    def channels(self) -> int:
        return 3 if self.pixels.dim() == 4 else 1

    @property
    def inputs(self) -> tuple[Tensor]:
        return (self.pixels,)

    def describe(self) -> str:
        colour = "colour " if self.channels == 3 else ""
        return f"{colour}images of {_format_size(self.image_size)}"

    def describe_held_out(self) -> str:
        return f"{len(self.labels):,} of its images"

    def take(self, indices: Tensor | slice) -> "Images":
        return Images(self.pixels[indices], self.labels[indices])

    def hold_out_order(self, generator: torch.Generator, fraction: float) -> Tensor:
        return torch.randperm(len(self.labels), generator=generator)

    def batch(self, indices: Tensor | slice) -> "Images":
        return self.take(indices)

    def batch_shard(self, indices: Tensor, samples: slice) -> tuple["Images", Shard]:
        return self.take(indices[samples]), Shard(samples, len(indices))

    def transposed(self) -> "Images":
        return Images(self.pixels.mT.contiguous(), self.labels)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.pixels.contiguous().numpy().data)
        digest.update(self.labels.contiguous().numpy().data)
        return digest.hexdigest()[:16]

    def model_settings(self) -> dict[str, Any]:
        colour = {"channels": 3} if self.channels == 3 else {}
        return {"image_size": list(self.image_size), **colour}

    def check_model(self, model: Any) -> None:
        if self.image_size != model.image_size:
            raise InputError(
                f"the model is for images of {_format_size(model.image_size)}, but the data's are "
                f"{_format_size(self.image_size)}; resize them, or train a model on them"
            )

    def test_batch_size(self, model: Any) -> int:
        return model.images_at_a_time

    def activity_input(self, max_count: int) -> tuple[Tensor, int, str]:
        pixels = self.pixels[:: math.ceil(len(self.labels) / max_count)]
        return pixels, len(pixels), "images"


def images_from_arrays(
    pixels: np.ndarray,
    labels: np.ndarray,
    origin: Path,
    remarks: list[str],
    keep_colour: bool = False,
) -> Images:
    """Convert arrays in any usual layout and range, and append what was changed to `remarks`."""
    if pixels.dtype.kind not in "buif" or labels.dtype.kind not in "buif":
        raise InputError(f"{origin} holds text or named fields; number the classes from 0")
    pixels = _arrange_axes(pixels)
    labels = _decode_labels(labels, origin)
    is_colour = pixels.ndim == 4 and pixels.shape[3] == 3
    are_images = (pixels.ndim == 3 or is_colour) and pixels.size > 0
    if not are_images or labels.ndim != 1 or len(pixels) != len(labels):
        raise InputError(
            f"{origin} has images of shape {list(pixels.shape)} and labels of shape "
            f"{list(labels.shape)}; give [count, height, width] and [count], with a count above 0"
        )
    label_tensor = labels_to_tensor(labels, origin)
    to_grey = is_colour and not keep_colour
    if to_grey:
        remarks.append("colour turned to grey")
    if to_grey or pixels.dtype != np.uint8:
        pixels = _to_bytes(pixels, to_grey, origin, remarks)
    if pixels.ndim == 4:
        pixels = np.moveaxis(pixels, 3, 1)
    return Images(torch.from_numpy(np.ascontiguousarray(pixels)), label_tensor)


def scale_to_uint8(
    block: np.ndarray, low: float, high: float, origin: Path, remarks: list[str]
) -> np.ndarray:
    """Scale a block of pixels to uint8.

    `low` and `high` are the extremes of the whole data set. They tell whether its pixels range
    from 0 to 255, from 0 to 1, or from −1 to 1.
    """
    values: np.ndarray = block.astype(np.float32, copy=False)
    if high > 255:
        raise InputError(f"{origin} has the pixel value {high:g}; scale the pixels to 0...255")
    if -1.001 <= low <= -0.99 and high <= 1.001:
        values = ((values + 1) / 2).clip(0, 1)
        remark = "pixels taken from −1 to 1"
        if remark not in remarks:
            remarks.append(remark)
    elif 1 < high < 1.5 and low > -0.3:  # 0 to 1, with the overshoot that resampling leaves
        values = values.clip(0, 1)
    elif low < -0.05 and high < 32:
        raise InputError(
            f"{origin} has negative values, down to {low:.3g}, as after normalising; save the "
            "pixels as 0 to 255, or 0 to 1"
        )
    elif high > 1:
        values = values / 255
    try:
        return to_pixel_levels(torch.from_numpy(np.ascontiguousarray(values))).numpy()
    except ValueError as error:
        raise InputError(f"{origin}: {error}") from None


def _arrange_axes(pixels: np.ndarray) -> np.ndarray:
    """Return [count, height, width] or [count, height, width, 3], if the shape allows either."""
    if pixels.ndim == 2:  # perhaps flattened square images
        side = math.isqrt(pixels.shape[1])
        if side**2 == pixels.shape[1]:
            return pixels.reshape(len(pixels), side, side)
    if pixels.ndim == 4:  # the channels may be first or last
        if pixels.shape[1] == 1:
            return pixels[:, 0]
        if pixels.shape[3] == 1:
            return pixels[..., 0]
        if pixels.shape[1] == 3 and pixels.shape[3] != 3:
            return np.moveaxis(pixels, 1, 3)
    return pixels


def _decode_labels(labels: np.ndarray, origin: Path) -> np.ndarray:
    """Turn a column of labels, or one-hot rows, into [count]."""
    if labels.shape[1:] == (1,):
        return labels[:, 0]
    if labels.ndim == 2 and labels.size and np.isin(labels, (0, 1)).all():
        if (labels.sum(1) != 1).any():
            raise InputError(f"{origin} gives an image several labels or none; keep one for each")
        return labels.argmax(1)
    return labels


def _to_bytes(pixels: np.ndarray, to_grey: bool, origin: Path, remarks: list[str]) -> np.ndarray:
    low, high = (0, 255) if pixels.dtype == np.uint8 else (pixels.min(), pixels.max())
    blocks = []
    for block in np.array_split(pixels, math.ceil(pixels.size / _VALUES_PER_BLOCK)):
        levels = scale_to_uint8(block, low, high, origin, remarks)
        if to_grey:
            levels = np.round(levels @ _LUMA_WEIGHTS).astype(np.uint8)
        blocks.append(levels)
    return np.concatenate(blocks)


def _format_size(size: tuple[int, ...]) -> str:
    height, width = size
    return f"{height} × {width}"
