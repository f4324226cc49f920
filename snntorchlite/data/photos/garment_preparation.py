"""Preparing a photo of a garment as Fashion-MNIST's were (Xiao, Rasul and Vollgraf, 2017).

Those are shop photos on white that were trimmed, fit to the frame, centred and negated. In a photo
taken at home, the plain background has to be found and made white first.
"""

import math

import numpy as np
from scipy import ndimage

from .pixel_arrays import border_pixels, resize, resize_to_fit, shrink

_WORKING_SIDE = 280  # a larger photo is shrunk to this first
_MIN_CONTRAST = 0.04
_MIN_GARMENT_AREA = 0.005  # as a fraction of the photo
_MAX_FILLED_HOLE_AREA = 0.015  # as a fraction of the garment
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def prepare_garment(rgb: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """Turn RGB [H, W, 3] in [0, 1] into a uint8 image. Return None if there is no garment."""
    factor = math.ceil(max(rgb.shape[:2]) / _WORKING_SIDE)
    rgb = np.stack([shrink(rgb[..., channel], factor) for channel in range(3)], axis=2)
    grey = rgb @ _LUMA
    if _is_already_prepared(rgb, grey, shape):
        return np.round(resize(grey, shape) * 255).astype(np.uint8)
    mask = _find_garment(rgb)
    if mask is None:
        return None

    # White must be brighter than the garment, or a light one would vanish when it is negated.
    white = max(np.percentile(grey[~mask], 90), np.percentile(grey[mask], 99) + 0.05)
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    negative = ((white - grey).clip(0) * mask)[box]
    garment = _sharpen(resize_to_fit(negative / negative.max(), shape))

    height, width = garment.shape
    top = (shape[0] - height) // 2
    left = (shape[1] - width) // 2
    image = np.zeros(shape, np.uint8)
    image[top : top + height, left : left + width] = np.round(garment / garment.max() * 255)
    return image


def _is_already_prepared(rgb: np.ndarray, grey: np.ndarray, shape: tuple[int, int]) -> bool:
    """True if the picture is grey on black, as the data set's own images are."""
    is_grey = np.ptp(rgb, axis=2).max() < 0.02
    corners = [grey[0, 0], grey[0, -1], grey[-1, 0], grey[-1, -1]]
    if not (is_grey and np.median(corners) < 0.1):
        return False
    return bool(grey.shape == shape or np.median(border_pixels(grey)) < 0.02)


def _sharpen(values: np.ndarray) -> np.ndarray:
    blurred = ndimage.gaussian_filter(values, 1.0, mode="constant")
    return (values + 0.7 * (values - blurred)).clip(0)


def _find_garment(rgb: np.ndarray) -> np.ndarray | None:
    """Return a mask of the object near the middle that differs from the background, if any."""
    height, width, _ = rgb.shape
    rows, columns = np.meshgrid(
        np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij"
    )
    from_centre = np.maximum(np.abs(rows), np.abs(columns))  # 0 in the middle, 1 at the edges
    foreground = _find_foreground(rgb, is_margin=from_centre > 0.8)

    # The opening removes laces and creases, which are thinner than this.
    min_width = max(1, round(max(height, width) / 100))
    foreground = ndimage.binary_opening(foreground, np.ones((min_width, min_width)))
    labels, count = ndimage.label(foreground)
    if not count:
        return None
    scores = ndimage.sum_labels((1 - from_centre) ** 2, labels, range(1, count + 1))
    mask = labels == scores.argmax() + 1
    if mask.mean() < _MIN_GARMENT_AREA or mask.all():
        return None
    for index in np.flatnonzero(scores > 0.3 * scores.max()):  # such as a second leg or a strap
        mask |= labels == index + 1
    return _fill_small_holes(mask)


def _find_foreground(rgb: np.ndarray, is_margin: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels whose colour differs from that of the photo's margin."""
    background = np.median(rgb[is_margin], axis=0)
    brightness_change = (rgb - background).mean(2)
    hue_change = np.linalg.norm(rgb - background - brightness_change[..., None], axis=2)
    if background.mean() > 0.5:  # anything brighter than a light background is glare
        brightness_change = brightness_change.clip(max=0)
    # The shadow of a fold changes the brightness but not the hue, so the hue counts double.
    distance = ndimage.median_filter(np.hypot(brightness_change, 2 * hue_change), 3)
    noise = np.percentile(distance[is_margin], 60)
    return distance > max(_MIN_CONTRAST, min(_isodata_threshold(distance), 5 * noise))


def _fill_small_holes(mask: np.ndarray) -> np.ndarray:
    """A small hole is a printed pattern. A large one, such as the gap under a handle, is real."""
    holes, _ = ndimage.label(ndimage.binary_fill_holes(mask) & ~mask)
    is_small = np.bincount(holes.ravel()) < _MAX_FILLED_HOLE_AREA * mask.sum()
    return mask | (is_small[holes] & (holes > 0))


def _isodata_threshold(values: np.ndarray) -> float:
    """Find the level that lies halfway between the means of the values below it and above it."""
    threshold = float(values.mean())
    if np.ptp(values) > 1e-6:
        for _ in range(20):
            mean_above = values[values > threshold].mean()
            mean_below = values[values <= threshold].mean()
            threshold = float(mean_above + mean_below) / 2
    return threshold
