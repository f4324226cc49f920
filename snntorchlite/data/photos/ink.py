"""Telling ink from paper, under uneven light and in either polarity."""

import math

import numpy as np
from scipy import ndimage

from .decoding import reduced, resized
from .ruled_lines import without_rulings

_LEAST_CONTRAST = 0.06
_WIDEST_STROKE = 0.45  # of the picture; what is wider is a shadow
TOUCHING = np.ones((3, 3), bool)


def ink_of(grey: np.ndarray) -> tuple[np.ndarray, float] | None:
    """How far each pixel is from the paper, without rulings, and the noise; or None if blank."""
    small = reduced(grey, math.ceil(max(grey.shape) / 40))
    paper = ndimage.median_filter(small, math.ceil(0.7 * max(small.shape)) | 1, mode="mirror")
    is_light = _is_light_on_dark(grey - resized(paper, grey.shape))
    light = (grey - _slope(paper, grey.shape)) * (1 if is_light else -1)
    noise = 1.5 * np.median(np.abs(light - ndimage.uniform_filter(light, 3)))
    if min(grey.shape) >= 64 and noise > 0.008:
        light = ndimage.uniform_filter(light, 3)
    size = math.ceil(_WIDEST_STROKE * max(grey.shape)) | 1
    ink = light - ndimage.grey_opening(light, size, mode="mirror")
    low, middle = np.percentile(ink, [16, 50])
    grain = float(min(middle - low, 3 * noise + 0.005))  # a tight crop is mostly ink
    grain = min(grain, 0.015) if min(grey.shape) < 32 else grain  # too few pixels to tell
    ink = (ink - min(middle, low + grain)).clip(0)
    if np.count_nonzero(ink > faintest(grain)) < 4:
        return None
    return without_rulings(ink, faintest(grain)), grain


def faintest(grain: float) -> float:
    return max(_LEAST_CONTRAST, 5 * grain)


def _is_light_on_dark(difference: np.ndarray) -> bool:
    """Ink is the few pixels that stand far out from their surroundings, away from the margins."""
    weights = np.outer(*(np.hanning(size + 2)[1:-1] ** 0.5 for size in difference.shape))
    return bool((difference**3 * weights).sum() > 0)


def _slope(paper: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How the light falls off across the picture. The edge of a shadow has no part in it."""
    rises = [
        np.median(np.diff(paper, axis=axis)) * size if size > 1 else 0
        for axis, size in enumerate(paper.shape)
    ]
    down, across = (np.linspace(0, rise, size) for rise, size in zip(rises, shape, strict=True))
    return (down[:, None] + across).astype(np.float32)
