"""Removing the printed lines of a form or a notebook from a picture's ink.

Lines are searched for in a coarse boolean copy of the picture. The `axis` of a set of lines is the
one across them: 0 for horizontal lines, and 1 for vertical ones.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .pixel_arrays import EIGHT_CONNECTED, round_up_to_odd, shrink

Box = tuple[slice, ...]

_COARSE_SIDE = 400  # the most pixels along the coarse copy's longer side
_MAX_COMPONENTS = 40
_SLOPES = np.linspace(-0.1, 0.1, 61)

# These three are fractions of the picture's side.
_MIN_LINE_LENGTH = 0.88
_MIN_EDGE_LINE_LENGTH = 0.6
_MAX_LINE_THICKNESS = 0.12


class _Component(NamedTuple):
    """A connected group of inked pixels."""

    box: Box
    mask: np.ndarray  # cropped to the box


def remove_ruled_lines(ink: np.ndarray, threshold: float) -> np.ndarray:
    """Erase ruled lines, but keep strokes that cross them. Ink under `threshold` forms no line."""
    factor = math.ceil(max(ink.shape) / _COARSE_SIDE)
    inked = shrink(ink > max(threshold, 0.15 * ink.max()), factor) > 0
    horizontal, vertical = _find_all_lines(inked)
    if not (horizontal.any() or vertical.any()):
        return ink
    remaining = _largest_components(inked & ~horizontal & ~vertical)
    if all(max(component.mask.shape) < 5 for component in remaining):  # only specks are left
        return np.zeros_like(ink)

    horizontal = _enlarge(horizontal, factor, ink.shape)
    vertical = _enlarge(vertical, factor, ink.shape)
    off_lines = np.where(horizontal | vertical, 0, ink)
    kept = off_lines
    for axis, lines in enumerate((horizontal, vertical)):
        if lines.any():
            kept = np.maximum(kept, _strokes_on_lines(ink, off_lines, lines, axis))
    return np.minimum(ink, kept)


def _find_all_lines(inked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the horizontal and the vertical lines, including boxes and underlines."""
    horizontal, vertical = _find_page_lines(inked)
    components = _largest_components(inked & ~horizontal & ~vertical)
    tallest = max((len(component.mask) for component in components), default=0)
    for box, mask in components:
        box_horizontal, box_vertical = _find_form_lines(mask, tallest)
        horizontal[box] |= box_horizontal
        vertical[box] |= box_vertical
    return horizontal, vertical


def _find_page_lines(inked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the lines that cross the whole picture, other than a tightly cropped digit's strokes."""
    if min(inked.shape) < 24:
        return _no_lines(inked)
    horizontal = _find_horizontal_lines(inked)
    vertical = _find_horizontal_lines(inked.T).T
    _add_edge_lines(horizontal, inked)
    _add_edge_lines(vertical.T, inked.T)

    remaining = _largest_components(inked & ~horizontal & ~vertical)
    if not remaining or max(remaining[0].mask.shape) < min(inked.shape) / 8:
        # The lines are all that there is, so they are either an empty form or the digit 1.
        is_digit_one = _count_lines(vertical) == 1 and _count_lines(horizontal) < 3
        return _no_lines(inked) if is_digit_one else (horizontal, vertical)

    character = _box_across_lines(remaining, horizontal | vertical)
    for axis, lines in enumerate((horizontal, vertical)):
        if lines.any() and _are_strokes(lines, axis, remaining[0].box, character):
            lines[:] = False
    return horizontal, vertical


def _box_across_lines(components: list[_Component], lines: np.ndarray) -> Box:
    """Return the box around the largest component and the parts that the lines cut off from it."""
    largest = components[0]
    near_lines = ndimage.maximum_filter(lines, 3)
    min_area = 0.04 * largest.mask.sum()
    touching = [
        box for box, mask in components if (near_lines[box] & mask).any() and mask.sum() > min_area
    ]
    if largest.box not in touching:
        return largest.box
    top = min(rows.start for rows, _ in touching)
    bottom = max(rows.stop for rows, _ in touching)
    left = min(columns.start for _, columns in touching)
    right = max(columns.stop for _, columns in touching)
    return slice(top, bottom), slice(left, right)


def _are_strokes(lines: np.ndarray, axis: int, largest: Box, character: Box) -> bool:
    """True if the lines are part of a tightly cropped digit, as the bar of a 7 can be."""
    along = 1 - axis
    size = lines.shape[axis]
    count = _count_lines(lines)
    positions = np.flatnonzero(lines.any(along))
    character_positions = np.arange(character[axis].start, character[axis].stop)
    covered = len(np.union1d(positions, character_positions))

    if count < 3 and covered > 0.9 * size:  # with the lines, the character fills the picture
        return True
    if axis == 1 and count == 1 and abs(positions.mean() / size - 0.5) < 0.2:  # a central stem
        return True
    is_as_long_as_lines = largest[along].stop - largest[along].start > 0.85 * lines.shape[along]
    return is_as_long_as_lines and count < 4 and covered > 0.8 * size


def _find_form_lines(mask: np.ndarray, tallest: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the lines in a component that is a box, a row of boxes or an underline.

    `tallest` is the height of the picture's tallest component.
    """
    height, width = mask.shape
    if width < 32:
        return _no_lines(mask)
    # A tilted row of boxes is taller than its walls, so shorter vertical lines count in it.
    left_top, right_top = mask[:, 2].argmax(), mask[:, -3].argmax()
    tilt = min(_SLOPES[-1] * width, abs(left_top - right_top))
    min_wall_length = _MIN_LINE_LENGTH * max(0.5, 1 - tilt / height)
    horizontal = _find_horizontal_lines(mask)
    vertical = _find_horizontal_lines(mask.T, min_wall_length).T

    # A handwritten 0 is never as straight and as thin as a printed box.
    has_four_sides = _count_lines(horizontal) >= 2 and _count_lines(vertical) >= 2
    if has_four_sides and height >= 24 and np.median(_run_lengths(mask, 0)) < 0.08 * height:
        return horizontal, vertical
    # An underline is wider than any digit is tall, unlike the detached top bar of a 5.
    if width > max(2.5 * height, 1.3 * tallest):
        return horizontal, np.zeros_like(mask)
    return _no_lines(mask)


def _find_horizontal_lines(inked: np.ndarray, min_length: float = _MIN_LINE_LENGTH) -> np.ndarray:
    """Mark the pixels on nearly horizontal lines that cover `min_length` of the width.

    This is a Hough transform: for each slope, every pixel votes for the line that it lies on.
    """
    width = inked.shape[1]
    lines = np.zeros_like(inked)
    rows, columns = np.nonzero(ndimage.maximum_filter1d(inked, 3, axis=0))
    for slope in _SLOPES:
        # Adding the width keeps the offsets positive, as bincount requires.
        offsets = np.round(rows - slope * (columns - width / 2)).astype(int) + width
        is_on_line = np.bincount(offsets)[offsets] >= min_length * width
        lines[rows[is_on_line], columns[is_on_line]] = True
    return lines


def _add_edge_lines(lines: np.ndarray, inked: np.ndarray) -> None:
    """Add the shorter lines that run along the top or the bottom edge to `lines`, in place."""
    # The flipped views put the bottom edge on top.
    for lines_view, inked_view in ((lines, inked), (np.flipud(lines), np.flipud(inked))):
        touches_edge = inked_view[:2].any(0)
        if touches_edge.mean() >= _MIN_EDGE_LINE_LENGTH:
            first_blank_rows = (~inked_view[1:]).argmax(0) + 1
            thickness = int(np.median(first_blank_rows[touches_edge]))
            lines_view[: thickness + 2] = True


def _strokes_on_lines(
    ink: np.ndarray, off_lines: np.ndarray, lines: np.ndarray, axis: int
) -> np.ndarray:
    """Return the ink to keep on the lines: what is darker than they are, or crosses them."""
    thickness = np.percentile(_run_lengths(lines, axis), 90)
    thickness = min(thickness, _MAX_LINE_THICKNESS * max(ink.shape))
    gap = round_up_to_odd(int(thickness) + 2)

    # A closing bridges the gap wherever there is ink on both sides. Strokes may cross at a slant,
    # so they are first widened along the line.
    widened = ndimage.maximum_filter1d(off_lines, round_up_to_odd(gap // 2), axis=1 - axis)
    window = (gap, 1) if axis == 0 else (1, gap)
    crossings = ndimage.grey_closing(widened, window, mode="constant")

    line_contrast = np.percentile((ink * lines).max(axis)[lines.any(axis)], 35)
    return lines * np.where(ink > 1.35 * line_contrast, ink, crossings)


def _largest_components(inked: np.ndarray) -> list[_Component]:
    """Return up to `_MAX_COMPONENTS` connected components, the largest first."""
    labels, _ = ndimage.label(inked, EIGHT_CONNECTED)
    boxes = ndimage.find_objects(labels)
    areas = np.bincount(labels[inked], minlength=1)[1:]  # label 0 is the background
    order = np.argsort(-areas, kind="stable")[:_MAX_COMPONENTS]
    return [_Component(boxes[index], labels[boxes[index]] == index + 1) for index in order]


def _count_lines(lines: np.ndarray) -> int:
    _, count = ndimage.label(lines, EIGHT_CONNECTED)
    return int(count)


def _run_lengths(mask: np.ndarray, axis: int) -> np.ndarray:
    """Return the length of each unbroken run of pixels along the axis."""
    connectivity = np.zeros((3, 3), bool)
    if axis == 0:
        connectivity[:, 1] = True
    else:
        connectivity[1, :] = True
    runs, _ = ndimage.label(mask, connectivity)
    return np.bincount(runs.ravel())[1:]


def _no_lines(inked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros_like(inked), np.zeros_like(inked)


def _enlarge(coarse: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    height, width = shape
    return coarse.repeat(factor, axis=0).repeat(factor, axis=1)[:height, :width]
