"""Taking the straight lines of a form or a notebook out of a picture's ink."""

import math

import numpy as np
from scipy import ndimage

from .decoding import reduced

Box = tuple[slice, ...]

_TOUCHING = np.ones((3, 3), bool)
_MOST_BOXES = 40
_GRID = 400  # cells along the longer side, in which lines are looked for
_SLOPES = np.linspace(-0.1, 0.1, 61)
_ACROSS, _ALONG_THE_EDGE = 0.88, 0.6  # how much of the picture's side a line must cover
_THICKEST = 0.12  # of the picture


def without_rulings(ink: np.ndarray, least: float) -> np.ndarray:
    """Strokes that cross a line are kept whole."""
    factor = math.ceil(max(ink.shape) / _GRID)
    marked = reduced(ink > max(least, 0.15 * ink.max()), factor) > 0
    level, upright = _across_the_picture(marked)
    pieces = _largest(marked & ~level & ~upright)
    for box, piece in pieces:
        own_level, own_upright = _printed_in(piece, max(len(other) for _, other in pieces))
        level[box] |= own_level
        upright[box] |= own_upright
    if not (level.any() or upright.any()):
        return ink
    if all(max(piece.shape) < 5 for _, piece in _largest(marked & ~level & ~upright)):
        return np.zeros_like(ink)
    cells = [
        lines.repeat(factor, 0).repeat(factor, 1)[: len(ink), : ink.shape[1]]
        for lines in (level, upright)
    ]
    rest = np.where(cells[0] | cells[1], 0, ink)
    kept = (_not_line(ink, rest, lines, axis) for axis, lines in enumerate(cells) if lines.any())
    return np.minimum(ink, np.maximum.reduce([rest, *kept]))


def _largest(marked: np.ndarray) -> list[tuple[Box, np.ndarray]]:
    """Some connected pieces, each cut to its box."""
    pieces, _ = ndimage.label(marked, _TOUCHING)
    boxes, counts = ndimage.find_objects(pieces), np.bincount(pieces[marked], minlength=1)
    order = np.argsort(-counts[1:], kind="stable")[:_MOST_BOXES]
    return [(boxes[n], pieces[boxes[n]] == n + 1) for n in order]


def _count(lines: np.ndarray) -> int:
    return int(ndimage.label(lines, _TOUCHING)[1])


def _across_the_picture(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The level lines and the upright ones, without those that are strokes of a tight crop."""
    level, upright = _level_lines(marked), _level_lines(marked.T).T
    if min(marked.shape) < 24:
        return level & False, upright & False
    for lines, cells in ((level, marked), (upright.T, marked.T)):
        _add_edges(lines, cells)
    rest = _largest(marked & ~level & ~upright)
    if not rest or max(rest[0][1].shape) < min(marked.shape) / 8:
        is_one = _count(upright) == 1 and _count(level) < 3  # that line is all that there is
        return level & (not is_one), upright & (not is_one)
    near = ndimage.maximum_filter(level | upright, 3)
    cut = [
        box for box, own in rest if (near[box] & own).any() and own.sum() > 0.04 * rest[0][1].sum()
    ]
    largest = whole = rest[0][0]
    if largest in cut:  # what the lines have cut apart
        whole = tuple(
            slice(min(b[n].start for b in cut), max(b[n].stop for b in cut)) for n in (0, 1)
        )
    for lines, axis in ((level, 0), (upright, 1)):
        lines &= not (lines.any() and _is_a_stroke(lines, largest, whole, axis))
    return level, upright


def _printed_in(piece: np.ndarray, tallest: int) -> tuple[np.ndarray, np.ndarray]:
    """The lines of a box, a row of boxes or an underline. No 0 is so straight and so thin."""
    height, width = piece.shape
    if width < 32:
        return piece & False, piece & False
    # A tilted row of boxes is taller than its walls.
    tilt = min(_SLOPES[-1] * width, abs(piece[:, 2].argmax() - piece[:, -3].argmax()))
    level = _level_lines(piece)
    upright = _level_lines(piece.T, _ACROSS * max(0.5, 1 - tilt / height)).T
    is_box = min(_count(level), _count(upright)) >= 2 and height >= 24
    is_box = is_box and np.median(_run_lengths(piece, 0)) < 0.08 * height
    is_underline = width > max(2.5 * height, 1.3 * tallest)  # and so no 5's hat
    return level & (is_box or is_underline), upright & is_box


def _level_lines(marked: np.ndarray, share: float = _ACROSS) -> np.ndarray:
    """The cells on lines that run from left to right."""
    width, found = marked.shape[1], np.zeros_like(marked)
    rows, columns = np.nonzero(ndimage.maximum_filter1d(marked, 3, axis=0))
    for slope in _SLOPES:
        places = np.round(rows - slope * (columns - width / 2)).astype(int) + width
        on_line = np.bincount(places)[places] >= share * width
        found[rows[on_line], columns[on_line]] = True
    return found


def _add_edges(found: np.ndarray, marked: np.ndarray) -> None:
    """Along the top or bottom edge, a shorter line counts too."""
    for side in (slice(None), slice(None, None, -1)):
        if marked[side][:2].any(0).mean() >= _ALONG_THE_EDGE:
            depths = (~marked[side][1:]).argmax(0) + 1
            found[side][: int(np.median(depths[marked[side][:2].any(0)])) + 2] = True


def _is_a_stroke(lines: np.ndarray, largest: Box, whole: Box, axis: int) -> bool:
    """In a tight crop, a 7's bar runs from edge to edge too. `axis` is across the lines."""
    places, size = np.flatnonzero(lines.any(1 - axis)), lines.shape[axis]
    count = _count(lines)
    covered = len(np.union1d(places, np.arange(whole[axis].start, whole[axis].stop)))
    is_tight = covered > 0.9 * size and count < 3
    is_as_wide = largest[1 - axis].stop - largest[1 - axis].start > 0.85 * lines.shape[1 - axis]
    is_central = axis == 1 and count == 1 and abs(places.mean() / size - 0.5) < 0.2
    return is_tight or is_central or (is_as_wide and covered > 0.8 * size and count < 4)


def _not_line(ink: np.ndarray, rest: np.ndarray, lines: np.ndarray, axis: int) -> np.ndarray:
    """On the lines: what is darker than they are, and what there is on both sides of them."""
    thickness = np.percentile(_run_lengths(lines, axis), 90)
    size = int(min(thickness, _THICKEST * max(rest.shape))) + 2 | 1
    reach = ndimage.maximum_filter1d(rest, size // 2 | 1, axis=1 - axis)  # strokes cross at a slant
    across = ndimage.grey_closing(reach, (size, 1) if axis == 0 else (1, size), mode="constant")
    darkest = np.percentile((ink * lines).max(axis)[lines.any(axis)], 35)
    return lines * np.where(ink > 1.35 * darkest, ink, across)


def _run_lengths(lines: np.ndarray, axis: int) -> np.ndarray:
    along = np.zeros((3, 3), bool)
    along[(slice(None), 1) if axis == 0 else (1, slice(None))] = True
    return np.bincount(ndimage.label(lines, along)[0].ravel())[1:]
