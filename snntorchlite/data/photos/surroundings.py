"""Removing the marks around the writing: the remains of a form's box, a desk, or a shadow."""

import numpy as np

from .connected_components import Mark, dilated_mask, find_marks

_MAX_FRAME_CANDIDATES = 8  # only this many of the largest marks are examined


def remove_surroundings(
    ink: np.ndarray, marks: list[Mark], noise: float
) -> tuple[np.ndarray, list[Mark]]:
    """Return the ink and its marks without the surroundings, unless that would leave no writing."""
    surroundings = _find_surroundings(marks, ink.shape)
    if not surroundings:
        return ink, marks
    inner_ink = np.where(dilated_mask(surroundings, ink.shape), 0, ink)
    # Search again, because a dark frame raises the thresholds and may have hidden faint strokes.
    inner_marks = find_marks(inner_ink, noise)
    surroundings = _find_surroundings(inner_marks, ink.shape)
    inner_marks = [mark for mark in inner_marks if mark not in surroundings]
    if inner_marks and _is_large_enough(inner_marks[0], ink.shape):
        return inner_ink, inner_marks
    return ink, marks


def _find_surroundings(marks: list[Mark], shape: tuple[int, ...]) -> list[Mark]:
    """Return the marks that are not writing. `marks` must be sorted with the largest first."""
    in_margin = [mark for mark in marks if _fraction_in_margin(mark, shape, 0.1) > 0.9]
    central = [mark for mark in marks if mark not in in_margin and _is_large_enough(mark, shape)]
    if not central:  # a tall mark in the margin may then be the digit itself
        return [mark for mark in in_margin if mark.height < 0.5 * shape[0]]

    surroundings = [mark for mark in in_margin if not _may_be_a_digit(mark, central, shape)]
    writing = [
        mark for mark in central if mark.height > min(shape) / 8 and not mark.touches_edge(shape)
    ]
    for mark in central[:_MAX_FRAME_CANDIDATES]:
        if _is_frame(mark, central) or (writing and _is_desk_or_shadow(mark, writing[0], shape)):
            surroundings.append(mark)
    return surroundings


def _is_large_enough(mark: Mark, shape: tuple[int, ...]) -> bool:
    """True if the mark could be a character, and is not a speck."""
    return mark.longer_side > min(shape) / 12


def _may_be_a_digit(mark: Mark, central: list[Mark], shape: tuple[int, ...]) -> bool:
    """True if a mark in the margin could be the first or the last of several digits."""
    largest = central[0]
    has_several_digits = len(central) > 1 and central[1].area > 0.3 * largest.area
    if has_several_digits and _fraction_in_margin(mark, shape, 0.03) == 0:
        return True
    # In a tight crop, a 1 may stand right at the edge.
    is_tight_crop = largest.height > 0.93 * shape[0]
    return is_tight_crop and mark.area > 0.2 * largest.area and mark.height > 0.8 * shape[0]


def _is_frame(mark: Mark, others: list[Mark]) -> bool:
    """True if the mark follows the outline of its own box and has writing inside it."""
    if not any(mark.encloses(other) and other.height > 0.15 * mark.height for other in others):
        return False
    depth = 0.12 * min(mark.height, mark.width)
    return _fraction_near_outline(mark, mark.top_left, mark.bottom_right, depth) > 0.9


def _is_desk_or_shadow(mark: Mark, writing: Mark, shape: tuple[int, ...]) -> bool:
    """True if the mark runs along the picture's edge, or enters there and is thicker than a pen."""
    is_on_edge = (mark.points == 0) | (mark.points == np.array(shape) - 1)
    if np.count_nonzero(is_on_edge) > 0.45 * min(shape):
        return True
    return mark.touches_edge(shape) and mark.stroke_width() > 2 * writing.stroke_width()


def _fraction_in_margin(mark: Mark, shape: tuple[int, ...], margin: float) -> float:
    """`margin` is a fraction of the picture's shorter side."""
    return _fraction_near_outline(mark, np.zeros(2, int), np.array(shape), margin * min(shape))


def _fraction_near_outline(
    mark: Mark, top_left: np.ndarray, bottom_right: np.ndarray, depth: float
) -> float:
    """Return the fraction of the mark's pixels that lie within `depth` pixels of a box's sides."""
    distances = np.minimum(mark.points - top_left, bottom_right - 1 - mark.points).min(1)
    return float(np.mean(distances < max(2.0, depth)))
