"""Taking the straight lines of a form or a notebook out of a picture's ink."""

import math

import numpy as np
from scipy import ndimage

from .decoding import reduced

Box = tuple[slice, ...]

_GRID = 250  # cells along the longer side, in which lines are looked for
_SLOPES = np.linspace(-0.1, 0.1, 51)
_ACROSS, _ALONG_THE_EDGE = 0.88, 0.6  # how much of the picture's side a line must cover
_THICKEST = 0.12  # of the picture


def without_rulings(ink: np.ndarray, least: float) -> np.ndarray:
    """Strokes that cross a line are kept whole."""
    factor = math.ceil(max(ink.shape) / _GRID)
    marked = reduced(ink > max(least, 0.15 * ink.max()), factor) > 0
    level, upright = _level_lines(marked), _level_lines(marked.T).T
    if not (level.any() or upright.any()):
        return ink
    pieces, _ = ndimage.label(marked & ~level & ~upright, np.ones((3, 3)))
    if not pieces.any():
        return ink
    counts = np.bincount(pieces[pieces > 0])
    box = ndimage.find_objects(pieces)[counts.argmax() - 1]
    if max(part.stop - part.start for part in box) < min(marked.shape) / 8:
        return ink  # the line is all that there is: a 1
    crossing = np.unique(pieces[ndimage.maximum_filter(level | upright, 3)])
    if counts.argmax() in crossing:  # what the lines have cut apart
        parts = np.isin(pieces, [n for n in crossing if n and counts[n] > 0.04 * counts.max()])
        (whole,) = ndimage.find_objects(parts.astype(np.uint8))
    else:
        whole = box
    for lines, axis in ((level, 0), (upright, 1)):
        if lines.any() and not _is_a_stroke(lines, box, whole, axis):
            cells = lines.repeat(factor, 0).repeat(factor, 1)[: len(ink), : ink.shape[1]]
            ink = _erased(ink, cells, axis)
    return ink


def _level_lines(marked: np.ndarray) -> np.ndarray:
    """The cells on lines that run from left to right, or along the top or bottom edge."""
    height, width = marked.shape
    found = np.zeros_like(marked)
    if min(height, width) < 24:
        return found
    rows, columns = np.nonzero(ndimage.maximum_filter1d(marked, 3, axis=0))
    for slope in _SLOPES:
        places = np.round(rows - slope * (columns - width / 2)).astype(int) + width
        on_line = np.bincount(places)[places] >= _ACROSS * width
        found[rows[on_line], columns[on_line]] = True
    for side in (slice(None), slice(None, None, -1)):
        if marked[side][:2].any(0).mean() >= _ALONG_THE_EDGE:
            depths = (~marked[side][1:]).argmax(0) + 1
            found[side][: int(np.median(depths[marked[side][:2].any(0)])) + 2] = True
    return found


def _is_a_stroke(lines: np.ndarray, largest: Box, whole: Box, axis: int) -> bool:
    """In a tight crop, a 7's bar runs from edge to edge too. `axis` is across the lines."""
    places, size = np.flatnonzero(lines.any(1 - axis)), lines.shape[axis]
    count = ndimage.label(lines.any(1 - axis))[1]
    covered = len(np.union1d(places, np.arange(whole[axis].start, whole[axis].stop)))
    is_tight = covered > 0.9 * size and count < 3
    is_as_wide = largest[1 - axis].stop - largest[1 - axis].start > 0.85 * lines.shape[1 - axis]
    is_central = axis == 1 and count == 1 and abs(places.mean() / size - 0.5) < 0.2
    return is_tight or is_central or (is_as_wide and covered > 0.8 * size and count < 4)


def _erased(ink: np.ndarray, lines: np.ndarray, axis: int) -> np.ndarray:
    """A line's pixel keeps what there is on both sides of the line."""
    thickness = np.percentile(_run_lengths(lines, axis), 90)
    size = int(min(thickness, _THICKEST * max(ink.shape))) + 2 | 1
    rest = np.where(lines, 0, ink)
    reach = ndimage.maximum_filter1d(rest, size // 2 | 1, axis=1 - axis)  # strokes cross at a slant
    bridged = ndimage.grey_closing(reach, (size, 1) if axis == 0 else (1, size), mode="constant")
    return np.where(lines, np.minimum(ink, bridged), ink)


def _run_lengths(lines: np.ndarray, axis: int) -> np.ndarray:
    along = np.zeros((3, 3), bool)
    along[(slice(None), 1) if axis == 0 else (1, slice(None))] = True
    return np.bincount(ndimage.label(lines, along)[0].ravel())[1:]
