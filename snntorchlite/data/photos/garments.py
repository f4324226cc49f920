"""Preparing a garment on a plain ground as Fashion-MNIST's were (Xiao, Rasul and Vollgraf, 2017).

Those are shop photos on white, trimmed, fit to the frame, centred, and negated. In a photo taken at
home, the ground has to be found and made white first.
"""

import math

import numpy as np
from scipy import ndimage

from .decoding import border, reduced, resized

_WORKING_SIDE = 280
_LEAST_CONTRAST = 0.04
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def prepared_garment(colour: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """uint8 of that shape from RGB [H, W, 3] in [0, 1], or None if there is only ground."""
    factor = math.ceil(max(colour.shape[:2]) / _WORKING_SIDE)
    colour = np.stack([reduced(band, factor) for band in np.moveaxis(colour, 2, 0)], 2)
    grey = colour @ _LUMA
    is_grey = np.ptp(colour, axis=2).max() < 0.02
    if is_grey and (grey.shape == shape or np.median(border(grey)) < 0.02) and _is_on_black(grey):
        return np.round(resized(grey, shape) * 255).astype(np.uint8)  # it is prepared already
    if (garment := _garment(colour)) is None:
        return None
    (box,) = ndimage.find_objects(garment.astype(np.uint8))
    white = max(np.percentile(grey[~garment], 90), np.percentile(grey[garment], 99) + 0.05)
    negative = ((white - grey).clip(0) * garment)[box]
    scale = min(side / size for side, size in zip(shape, negative.shape, strict=True))
    height, width = (max(1, round(size * scale)) for size in negative.shape)
    small = resized(negative / negative.max(), (height, width))
    small = (small + 0.7 * (small - ndimage.gaussian_filter(small, 1.0, mode="constant"))).clip(0)
    result, top, left = np.zeros(shape, np.uint8), (shape[0] - height) // 2, (shape[1] - width) // 2
    result[top : top + height, left : left + width] = np.round(small / small.max() * 255)
    return result


def _is_on_black(grey: np.ndarray) -> bool:
    return bool(np.median(grey[[0, 0, -1, -1], [0, -1, 0, -1]]) < 0.1)


def _garment(colour: np.ndarray) -> np.ndarray | None:
    """The pixels of the thing in the middle that differs from what surrounds it."""
    height, width, _ = colour.shape
    rows, columns = np.meshgrid(
        np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij"
    )
    outward = np.maximum(np.abs(rows), np.abs(columns))
    ground = np.median(colour[outward > 0.8], axis=0)
    # A fold's shadow changes the brightness but not the hue, so the hue counts for more.
    brightness = (colour - ground).mean(2)
    hue = np.linalg.norm(colour - ground - brightness[..., None], axis=2)
    brightness = brightness.clip(max=0) if ground.mean() > 0.5 else brightness  # nor does glare
    distance = ndimage.median_filter(np.hypot(brightness, 2 * hue), 3)
    noise = np.percentile(distance[outward > 0.8], 60)
    differs = distance > max(_LEAST_CONTRAST, min(_split(distance), 5 * noise))
    thinnest = max(1, round(max(height, width) / 100))  # laces and creases are thinner
    pieces, count = ndimage.label(ndimage.binary_opening(differs, np.ones((thinnest,) * 2)))
    weights = ndimage.sum_labels((1 - outward) ** 2, pieces, range(1, count + 1))
    if not count or (garment := pieces == weights.argmax() + 1).mean() < 0.005 or garment.all():
        return None
    for other in np.flatnonzero(weights > 0.3 * weights.max()):  # the second leg, or a strap
        garment |= pieces == other + 1
    holes, _ = ndimage.label(ndimage.binary_fill_holes(garment) & ~garment)
    is_print = np.bincount(holes.ravel()) < 0.015 * garment.sum()  # unlike the gap under a handle
    return garment | (is_print[holes] & (holes > 0))


def _split(values: np.ndarray) -> float:
    """The level halfway between the means of those below and those above it."""
    level = float(values.mean())
    for _ in range(20 if np.ptp(values) > 1e-6 else 0):
        level = float(values[values > level].mean() + values[values <= level].mean()) / 2
    return level
