"""Preparing a character as MNIST's were: light on black, fit to 20 × 20, and centred by mass."""

import math

import numpy as np
from scipy import ndimage

from .decoding import resized
from .segmentation import characters

_SIDE = 120  # at which strokes are measured and redrawn
_STROKE = 0.12  # MNIST's usual stroke, as a share of the digit's size
_STRAIGHT = 0.07  # how far a straight stroke may stray, as a share of the digit's size
_STEEPEST_BAR, _WIDEST_PEAK = 30, 62  # degrees: of a 7's top bar, and between a 1's two strokes


def prepared(grey: np.ndarray, shape: tuple[int, int] = (28, 28)) -> np.ndarray | None:
    """uint8 of that shape from grey levels in [0, 1], or None if the picture is blank."""
    found = characters(grey, as_one=True)
    return centred(found[0].ink, shape) if found else None


def centred(ink: np.ndarray, shape: tuple[int, int], is_digit: bool = False) -> np.ndarray:
    digit = _fitted(_cropped(ink), (_SIDE, _SIDE))
    digit = (digit / np.percentile(digit[digit > 0.2 * digit.max()], 75)).clip(0, 1)
    digit = _thickened(_without_upstroke(digit) if is_digit else digit)
    digit = _fitted(_cropped(digit), (shape[0] * 20 / 28, shape[1] * 20 / 28))
    digit = digit / digit.max()
    centre = (np.indices(digit.shape) * digit).sum((1, 2)) / digit.sum()
    top, left = np.clip(
        np.round(np.array(shape) / 2 - centre), 0, np.subtract(shape, digit.shape)
    ).astype(int)
    result = np.zeros(shape, np.uint8)
    result[top : top + len(digit), left : left + digit.shape[1]] = np.round(digit * 255)
    return result


def _cropped(ink: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(ink > 0.2 * ink.max())
    return ink[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


def _fitted(ink: np.ndarray, room: tuple[float, float]) -> np.ndarray:
    scale = min(side / size for side, size in zip(room, ink.shape, strict=True))
    height, width = (max(1, round(size * scale)) for size in ink.shape)
    return resized(ink, (height, width))


def _stroke_width(digit: np.ndarray) -> float:
    return float(2 * digit.sum() / np.hypot(*np.gradient(np.pad(digit, 2))).sum())


def _thickened(digit: np.ndarray) -> np.ndarray:
    """A pen's line would fade away at 20 pixels, so it is widened to MNIST's."""
    radius = round((_STROKE * max(digit.shape) - _stroke_width(digit)) / 2)
    if radius < 1:
        return digit
    disc = np.hypot(*np.indices([2 * radius + 1] * 2) - radius) <= radius + 0.3
    return ndimage.grey_dilation(np.pad(digit, radius), footprint=disc)


def _without_upstroke(digit: np.ndarray) -> np.ndarray:
    """Two straight strokes that both fall from one peak are a 1, as much of Europe writes it.

    MNIST's American writers leave the first one out, and the nearest that they have is a 7.
    """
    inked = np.pad(digit > 0.5, 1)
    if (ndimage.binary_fill_holes(inked) & ~inked).sum() > 0.004 * _SIDE**2:
        return digit
    depth = ndimage.distance_transform_edt(inked)[1:-1, 1:-1]
    is_spine = (depth >= ndimage.maximum_filter(depth, 3) - 0.7) & (depth > 0.4 * depth.max())
    points = np.argwhere(is_spine | ((depth > 1) & (depth == ndimage.maximum_filter(depth, 3))))
    points = points.astype(np.float32)
    peak, foot = points[(points @ [1, -0.35]).argmin()], points[(points @ [1, 0.5]).argmax()]
    from_stem = _distances(points, peak, foot)
    tip, reach = points[from_stem.argmax()], _STRAIGHT * _SIDE
    if from_stem.max() < 2 * reach:
        return digit
    up, down = (math.degrees(math.atan2(end[0] - peak[0], peak[1] - end[1])) for end in (tip, foot))
    if up < _STEEPEST_BAR or not 0 < down - up < _WIDEST_PEAK:
        return digit
    # The upstroke may sag towards the stem; a 7's bar with a hook, or a 9's loop, bulges away.
    towards_stem = np.array([peak[1] - tip[1], tip[0] - peak[0]])
    bends = [(peak + tip) / 2 + sag * towards_stem for sag in (0, 0.08, 0.16)]

    def from_upstroke(places: np.ndarray, bend: np.ndarray) -> np.ndarray:
        return np.minimum(_distances(places, peak, bend), _distances(places, bend, tip))

    fits = [(np.minimum(from_stem, from_upstroke(points, bend)) <= reach).mean() for bend in bends]
    if max(fits) < 0.985:
        return digit
    places = np.argwhere(np.ones_like(digit)).astype(np.float32)
    limit = np.maximum(from_upstroke(places, bends[int(np.argmax(fits))]), _stroke_width(digit) / 2)
    return digit * (_distances(places, peak, foot) <= limit).reshape(digit.shape)


def _distances(points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """To the straight stroke between the two."""
    along = end - start
    shares = ((points - start) @ along / max(along @ along, 1)).clip(0, 1)
    return np.hypot(*(points - start - shares[:, None] * along).T)
