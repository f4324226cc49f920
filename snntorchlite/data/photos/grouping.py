"""Deciding which marks make up one character, and putting the characters in reading order."""

import math

import numpy as np

from .connected_components import Mark, largest_first


def group_as_one_character(marks: list[Mark]) -> Mark:
    """Merge the largest mark, which comes first, with the marks near it that are not specks."""
    largest = marks[0]
    character = largest
    for mark in marks[1:]:
        is_near = mark.box_gaps(largest).max() <= 0.5 * largest.longer_side
        if is_near and mark.area >= 0.08 * largest.area:
            character = character.merge(mark)
    return character


def group_into_characters(marks: list[Mark], shape: tuple[int, ...]) -> list[Mark]:
    """Return one mark for each character, from marks that are sorted with the largest first.

    In case of doubt, marks stay together.
    """
    without_specks = [mark for mark in marks if mark.area >= 0.02 * marks[0].area]
    characters = _join_broken_strokes(without_specks)
    # The second pass has a better estimate of a character's height, because the first one has
    # put some characters together.
    for _ in range(2):
        characters = _attach_small_marks(characters, shape)

    usual_width = None
    if len(characters) > 2:
        usual_width = np.median([mark.width for mark in characters])
    separated = []
    for mark in characters:
        separated += _split_touching(mark, usual_width)
    return separated


def sort_into_rows(marks: list[Mark]) -> list[list[Mark]]:
    """Return the rows from top to bottom, each from left to right.

    A row may slope, so each mark joins the row whose last mark it overlaps most in height.
    """
    rows: list[list[Mark]] = []
    for mark in sorted(marks, key=lambda mark: _centre(mark)[1]):
        overlaps = [_vertical_overlap(mark, row[-1]) for row in rows]
        if overlaps and max(overlaps) > 0.3:
            rows[int(np.argmax(overlaps))].append(mark)
        else:
            rows.append([mark])
    return sorted(rows, key=lambda row: np.mean([_centre(mark)[0] for mark in row]))


def _centre(mark: Mark) -> np.ndarray:
    return (mark.top_left + mark.bottom_right) / 2


def _vertical_overlap(a: Mark, b: Mark) -> float:
    """Return the overlap as a fraction of the shorter mark's height."""
    vertical_gap, _ = a.box_gaps(b)
    return -vertical_gap / min(a.height, b.height)


def _large_marks(marks: list[Mark]) -> list[Mark]:
    """Return the marks that are comparable in area to the largest, which comes first."""
    return [mark for mark in marks if mark.area >= 0.25 * marks[0].area]


def _join_broken_strokes(marks: list[Mark]) -> list[Mark]:
    """Merge pairs of marks that belong to one character, until no such pair is left."""
    heights = [mark.height for mark in _large_marks(marks)]
    # With enough characters to show their usual height, a limit keeps neighbouring rows apart.
    max_height = 1.5 * np.percentile(heights, 75) if len(heights) > 4 else math.inf
    while True:
        merged: dict[int, Mark] = {}  # each takes the place of the first mark of its pair
        absorbed: set[int] = set()
        for i, j in _nearby_pairs(marks):
            is_used = i in merged or j in merged or i in absorbed or j in absorbed
            if not is_used and _belong_together(marks[i], marks[j], max_height):
                merged[i] = marks[i].merge(marks[j])
                absorbed.add(j)
        if not merged:
            return marks
        marks = [merged.get(i, mark) for i, mark in enumerate(marks) if i not in absorbed]


def _nearby_pairs(marks: list[Mark]) -> np.ndarray:
    """Return the index pairs (i, j), with i < j, of the marks whose boxes are close."""
    starts = np.array([mark.top_left for mark in marks])
    ends = np.array([mark.bottom_right for mark in marks])
    gaps = (np.maximum(starts, starts[:, None]) - np.minimum(ends, ends[:, None])).max(2)
    sides = (ends - starts).max(1)
    is_close = gaps < 0.3 * np.maximum(sides, sides[:, None])
    return np.argwhere(np.triu(is_close, 1))


def _belong_together(a: Mark, b: Mark, max_height: float) -> bool:
    both = a.merge(b)
    if both.height > max_height:
        return False
    shorter, taller = sorted([a.height, b.height])
    vertical_overlap, horizontal_overlap = -a.box_gaps(b)
    is_stacked = horizontal_overlap > 0.4 * min(a.width, b.width)
    is_stacked = is_stacked and vertical_overlap < 0.5 * shorter

    # Marks of similar height may well be two digits, so they must be closer to be merged.
    if is_stacked:
        are_digit_shaped = a.height > 1.05 * a.width and b.height > 1.05 * b.width
        may_be_two_rows = are_digit_shaped and shorter > 0.7 * taller
        max_gap = 0.04 if may_be_two_rows else 0.13
        return a.distance(b) < max_gap * both.height
    if both.width > 1.15 * both.height:  # too wide for one digit
        return False
    may_be_neighbours = shorter > 0.72 * taller
    max_gap = 0.06 if may_be_neighbours else 0.14
    return a.distance(b) < max_gap * both.height + 1


def _attach_small_marks(marks: list[Mark], shape: tuple[int, ...]) -> list[Mark]:
    """Keep the marks that are the size of a character, and merge the others into the nearest one.

    The top bar of a 5 is often such a small mark. One with no character nearby is dropped.
    """
    marks = largest_first(marks)
    large = _large_marks(marks)
    usual_height = np.percentile([mark.height for mark in large], 70, method="higher")
    usual_area = np.median([mark.area for mark in large])
    characters = [
        mark
        for mark in marks
        if mark.height >= 0.5 * usual_height and mark.area >= 0.15 * usual_area
    ]
    if not characters[0].touches_edge(shape):
        # A small mark at the edge is then part of a neighbour that the crop has cut through.
        characters = [
            mark
            for mark in characters
            if not mark.touches_edge(shape) or mark.area > 0.5 * usual_area
        ]

    small = [mark for mark in marks if mark not in characters and mark.area >= 0.06 * usual_area]
    for mark in small:
        nearby = [c for c in characters if mark.box_gaps(c).max() <= 0.3 * c.longer_side]
        if not nearby:
            continue
        if mark.touches_edge(shape) and mark.box_gaps(nearby[0]).max() > 0:
            continue
        nearest = min(nearby, key=mark.distance)
        characters[characters.index(nearest)] = nearest.merge(mark)
    return characters


def _split_touching(mark: Mark, usual_width: float | None) -> list[Mark]:
    """Cut a mark that is too wide for one digit at the columns with the least ink."""
    is_too_wide = mark.width > 2.2 * mark.height
    if usual_width is not None and mark.width > max(1.7 * usual_width, 1.15 * mark.height):
        is_too_wide = True
    is_dash = mark.width > 20 * mark.height
    if not is_too_wide or is_dash or mark.height < 12:
        return [mark]

    columns = mark.points[:, 1]
    first_column = mark.top_left[1]
    ink_by_column = np.bincount(columns - first_column)
    margin = max(1, int(0.4 * mark.height))
    cut = first_column + margin + ink_by_column[margin:-margin].argmin()
    left = Mark(mark.points[columns < cut])
    right = Mark(mark.points[columns >= cut])
    if min(left.height, right.height) < 0.6 * mark.height:  # one side is only a digit's tail
        return [mark]
    return _split_touching(left, usual_width) + _split_touching(right, usual_width)
