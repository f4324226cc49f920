"""Separating ink from paper under uneven light, whether the ink is dark or light."""

import math

import numpy as np
from scipy import ndimage

from .pixel_arrays import resize, round_up_to_odd, shrink
from .ruled_lines import remove_ruled_lines

_MIN_CONTRAST = 0.06
_MIN_INKED_PIXELS = 4
_MAX_STROKE_WIDTH = 0.45  # as a fraction of the picture's longer side; anything wider is a shadow
_PAPER_SIDE = 40  # the paper's brightness is estimated at this resolution


def extract_ink(grey: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return each pixel's contrast with the paper and the paper's noise level, or None if blank.

    The contrast is positive for dark and for light ink. Ruled lines are removed from it.
    """
    brightness = _correct_lighting(grey)
    pixel_noise = 1.5 * np.median(np.abs(brightness - ndimage.uniform_filter(brightness, 3)))
    if min(grey.shape) >= 64 and pixel_noise > 0.008:
        brightness = ndimage.uniform_filter(brightness, 3)

    # An opening erases everything that is narrower than its window, which leaves the paper.
    window = round_up_to_odd(math.ceil(_MAX_STROKE_WIDTH * max(grey.shape)))
    ink = brightness - ndimage.grey_opening(brightness, window, mode="mirror")

    # The 16th percentile is one standard deviation below the median. That overestimates the noise
    # in a tight crop, which is mostly ink, so the pixel noise sets an upper limit.
    low, median = np.percentile(ink, [16, 50])
    noise = float(min(median - low, 3 * pixel_noise + 0.005))
    if min(grey.shape) < 32:  # there are too few pixels for either estimate
        noise = min(noise, 0.015)
    paper_level = min(median, low + noise)
    ink = (ink - paper_level).clip(0)

    threshold = ink_threshold(noise)
    if np.count_nonzero(ink > threshold) < _MIN_INKED_PIXELS:
        return None
    return remove_ruled_lines(ink, threshold), noise


def ink_threshold(noise: float) -> float:
    """Return the lowest contrast that counts as ink on paper with this much noise."""
    return max(_MIN_CONTRAST, 5 * noise)


def _correct_lighting(grey: np.ndarray) -> np.ndarray:
    """Subtract the lighting's gradient, and choose the sign that makes ink brighter than paper."""
    small = shrink(grey, math.ceil(max(grey.shape) / _PAPER_SIDE))
    window = round_up_to_odd(math.ceil(0.7 * max(small.shape)))
    paper = ndimage.median_filter(small, window, mode="mirror")
    evenly_lit = grey - _lighting_gradient(paper, grey.shape)
    if _is_light_on_dark(grey - resize(paper, grey.shape)):
        return evenly_lit
    return -evenly_lit


def _is_light_on_dark(difference: np.ndarray) -> bool:
    """Judge by the skew of the difference from the paper: ink is the few pixels that differ a lot.

    The margins count for less.
    """
    height, width = difference.shape
    row_weights = np.hanning(height + 2)[1:-1] ** 0.5
    column_weights = np.hanning(width + 2)[1:-1] ** 0.5
    weights = np.outer(row_weights, column_weights)
    return bool((difference**3 * weights).sum() > 0)


def _lighting_gradient(paper: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Fit a plane to the paper's brightness. The median slope ignores the edge of a shadow."""
    ramps = []
    for axis, size in enumerate(paper.shape):
        rise = np.median(np.diff(paper, axis=axis)) * size if size > 1 else 0
        ramps.append(np.linspace(0, rise, shape[axis]))
    down, across = ramps
    return (down[:, None] + across).astype(np.float32)
