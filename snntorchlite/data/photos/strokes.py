"""Adjusting a character's strokes to MNIST's handwriting: thick, and with no upstroke on a 1.

A character is an array in [0, 1] whose longer side is `WORKING_SIDE`. A point is (row, column).
"""

import math

import numpy as np
from scipy import ndimage

WORKING_SIDE = 120

_MNIST_STROKE_WIDTH = 0.12  # as a fraction of the digit's size
_TOLERANCE = 0.07 * WORKING_SIDE  # how many pixels a straight stroke may deviate from its line
_MAX_HOLE_AREA = 0.004 * WORKING_SIDE**2  # a larger hole is a loop, which a 1 does not have
_MIN_UPSTROKE_ANGLE = 30  # degrees; a flatter stroke is the top bar of a 7
_MAX_PEAK_ANGLE = 62  # degrees between the two strokes of a 1
_SAGS = (0, 0.08, 0.16)  # how far an upstroke may bend, as fractions of its length
_MIN_FIT = 0.985  # the fraction of the centre line that the two strokes must account for


def thicken_strokes(character: np.ndarray) -> np.ndarray:
    """Widen the strokes to those of MNIST, because a pen's line would fade away at 20 pixels."""
    target_width = _MNIST_STROKE_WIDTH * max(character.shape)
    radius = round((target_width - _stroke_width(character)) / 2)
    if radius < 1:
        return character
    rows, columns = np.indices((2 * radius + 1, 2 * radius + 1)) - radius
    disc = np.hypot(rows, columns) <= radius + 0.3
    return ndimage.grey_dilation(np.pad(character, radius), footprint=disc)


def remove_upstroke(digit: np.ndarray) -> np.ndarray:
    """Erase the long first stroke of a 1 as much of Europe writes it. Other digits are unchanged.

    Such a 1 is two straight strokes that fall from one peak: the upstroke to its tip on the left,
    and the stem to its foot. MNIST's American writers leave the upstroke out, so the most similar
    digit that a network has seen is a 7.
    """
    inked = np.pad(digit > 0.5, 1)
    if (ndimage.binary_fill_holes(inked) & ~inked).sum() > _MAX_HOLE_AREA:
        return digit

    points = _centre_line(inked)
    peak = points[(points @ [1, -0.35]).argmin()]  # the top, with a preference for the right
    foot = points[(points @ [1, 0.5]).argmax()]  # the bottom, likewise
    to_stem = _distances_to_segment(points, peak, foot)
    tip = points[to_stem.argmax()]
    if to_stem.max() < 2 * _TOLERANCE:  # there is no second stroke
        return digit
    upstroke_angle = _angle_below_leftward(peak, tip)
    peak_angle = _angle_below_leftward(peak, foot) - upstroke_angle
    if upstroke_angle < _MIN_UPSTROKE_ANGLE or not 0 < peak_angle < _MAX_PEAK_ANGLE:
        return digit

    # An upstroke may sag towards the stem. A 7's bar with a hook, or a 9's loop, bulges away.
    towards_stem = np.array([peak[1] - tip[1], tip[0] - peak[0]])
    bends = [(peak + tip) / 2 + sag * towards_stem for sag in _SAGS]
    fits = []
    for bend in bends:
        to_upstroke = _distances_to_bent_line(points, peak, bend, tip)
        fits.append((np.minimum(to_stem, to_upstroke) <= _TOLERANCE).mean())
    if max(fits) < _MIN_FIT:
        return digit
    best_bend = bends[int(np.argmax(fits))]

    # Keep the pixels that are within the stem's width, or nearer to it than to the upstroke.
    pixels = np.argwhere(np.ones_like(digit)).astype(np.float32)
    to_upstroke = _distances_to_bent_line(pixels, peak, best_bend, tip)
    limit = np.maximum(to_upstroke, _stroke_width(digit) / 2)
    is_stem = _distances_to_segment(pixels, peak, foot) <= limit
    return digit * is_stem.reshape(digit.shape)


def _stroke_width(character: np.ndarray) -> float:
    """A long stroke's width is twice its area divided by the length of its outline."""
    down, across = np.gradient(np.pad(character, 2))
    outline = np.hypot(down, across).sum()
    return float(2 * character.sum() / outline)


def _centre_line(inked: np.ndarray) -> np.ndarray:
    """Return the points [count, 2] along the middle of the strokes. `inked` is padded by 1."""
    depth = ndimage.distance_transform_edt(inked)[1:-1, 1:-1]
    deepest_nearby = ndimage.maximum_filter(depth, 3)
    in_thick_stroke = (depth >= deepest_nearby - 0.7) & (depth > 0.4 * depth.max())
    in_thin_stroke = (depth == deepest_nearby) & (depth > 1)
    return np.argwhere(in_thick_stroke | in_thin_stroke).astype(np.float32)


def _angle_below_leftward(start: np.ndarray, end: np.ndarray) -> float:
    """Return the direction from `start` to `end` in degrees: 0 is to the left, and 90 is down."""
    return math.degrees(math.atan2(end[0] - start[0], start[1] - end[1]))


def _distances_to_segment(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    direction = end - start
    fractions = ((points - start) @ direction / max(direction @ direction, 1)).clip(0, 1)
    offsets = points - start - fractions[:, None] * direction
    return np.hypot(offsets[:, 0], offsets[:, 1])


def _distances_to_bent_line(
    points: np.ndarray, start: np.ndarray, bend: np.ndarray, end: np.ndarray
) -> np.ndarray:
    to_first_half = _distances_to_segment(points, start, bend)
    to_second_half = _distances_to_segment(points, bend, end)
    return np.minimum(to_first_half, to_second_half)
