"""Telling a picture of a written character from a photo of anything else."""

import numpy as np
from scipy import ndimage

from .pixel_arrays import border_pixels, resize

_SIDE = 32  # the picture is judged at this size
_SLIGHT = 0.12  # a difference in grey level, as a fraction of the contrast
_MIN_PLAIN_FRACTION = 0.75
_MAX_VARIANCE_WITHIN_TONES = 0.15  # a fraction of the whole variance
_MAX_STROKE_WIDTH = 8  # pixels


def shows_a_character(grey: np.ndarray) -> bool:
    """True for thin strokes on plain paper, given grey levels [H, W] from 0 to 1."""
    small = resize(grey, (_SIDE, _SIDE))
    low, high = np.quantile(small, [0.002, 0.998])
    contrast = max(high - low, 0.1)
    # The median follows the lighting, but not the strokes.
    difference = np.abs(small - ndimage.median_filter(small, 2 * _SIDE // 3, mode="mirror"))
    has_plain_paper = (difference < _SLIGHT * contrast).mean() > _MIN_PLAIN_FRACTION

    # In a tight crop, there is too little paper for that, but a pixel is either ink or paper.
    is_light = small > (low + high) / 2
    is_ink = is_light != (np.mean(border_pixels(is_light)) > 0.5)
    variance_within = sum(
        tone.var() * tone.size for tone in (small[is_ink], small[~is_ink]) if tone.size
    )
    has_two_tones = variance_within < _MAX_VARIANCE_WITHIN_TONES * small.var() * small.size

    # An object has lighter and darker parts, so even a slight difference from the paper counts.
    if has_plain_paper and np.ptp(border_pixels(small)) < _SLIGHT * contrast:
        is_ink = np.abs(small - np.median(border_pixels(small))) > _SLIGHT * contrast
    solid = ndimage.binary_opening(is_ink, np.ones((_MAX_STROKE_WIDTH, _MAX_STROKE_WIDTH)))
    is_thin = solid.sum() <= is_ink.sum() / 2
    return bool((has_plain_paper or has_two_tones) and is_thin)
