"""Finding the handwritten characters in a picture, and cutting each one out."""

import math
from typing import NamedTuple

import numpy as np

from .connected_components import Mark, dilated_mask, find_marks
from .grouping import group_as_one_character, group_into_characters, sort_into_rows
from .ink import extract_ink
from .pixel_arrays import shrink
from .surroundings import remove_surroundings

_WORKING_SIDE = 1000  # a larger picture is shrunk to this first
_MIN_CHARACTER_AREA = 4  # pixels


class Character(NamedTuple):
    ink: np.ndarray  # from 0 to 1, cropped to the box
    box: tuple[int, int, int, int]  # left, top, right, bottom, in the picture's pixels
    row: int  # the line of writing, counted from 0


def find_characters(grey: np.ndarray, as_one: bool = False) -> list[Character]:
    """Return the characters in reading order, or an empty list if the picture is blank.

    With `as_one`, there is at most one character: the largest mark and those near it.
    """
    factor = _shrink_factor(grey.shape)
    extracted = extract_ink(shrink(grey, factor))
    if extracted is None:
        return []
    ink, noise = extracted
    ink, marks = remove_surroundings(ink, find_marks(ink, noise), noise)
    if not marks or marks[0].area < _MIN_CHARACTER_AREA:
        return []

    if as_one:
        rows = [[group_as_one_character(marks)]]
    else:
        rows = sort_into_rows(group_into_characters(marks, ink.shape))
    found = []
    for row_number, row in enumerate(rows):
        for mark in row:
            box = _box_in_picture(mark, factor, grey.shape)
            found.append(Character(_cut_out(mark, ink, noise), box, row_number))
    return found


def _shrink_factor(shape: tuple[int, ...]) -> int:
    """A long strip is shrunk less: it may keep up to twice the working side."""
    shorter, longer = sorted(shape)
    effective_side = min(longer, max(2 * shorter, longer / 2))
    return math.ceil(effective_side / _WORKING_SIDE)


def _cut_out(mark: Mark, ink: np.ndarray, noise: float) -> np.ndarray:
    """Crop the mark's own ink, and stretch its contrast to [0, 1]."""
    top, left = origin = np.maximum(mark.top_left - 1, 0)
    bottom, right = np.minimum(mark.bottom_right + 1, ink.shape)
    crop = ink[top:bottom, left:right]
    crop = crop * dilated_mask([mark], crop.shape, origin)

    rows, columns = mark.points.T
    full_ink = np.percentile(ink[rows, columns], 75)
    floor = min(max(3 * noise, 0.15 * full_ink), 0.5 * full_ink)
    return ((crop - floor) / (full_ink - floor)).clip(0, 1)


def _box_in_picture(mark: Mark, factor: int, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
    top, left = mark.top_left * factor
    bottom, right = np.minimum(mark.bottom_right * factor, shape)
    return int(left), int(top), int(right), int(bottom)
