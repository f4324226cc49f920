"""Listing the ways in which a table's columns could be a label and the pixels of a square image.

This uses only the header and the number of columns. `label_column_choice` then chooses by the
values.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError

LABEL_HEADING = re.compile(
    r"((class|true)[ _]?)?(labels?|class(es)?|targets?|category|digit|y)([ _]?(id|idx|index))?"
)
# A heading that ends in a number, such as "pixel7", "V7" or "7", but not pandas' "Unnamed: 7".
NUMBERED_HEADING = re.compile(r"[^:]*\d\W*")
# The heading of a column of row numbers or file names. It may be empty.
_INDEX_HEADING = re.compile(r"|unnamed: \d+|_*(id|index|idx|row|image[ _]?id)(_level_\d+)?_*")
_X_THEN_Y_HEADING = re.compile(r"x\D?\d+\D?y\D?\d+")

_MIN_PIXELS = 4
_MAX_EXTRA_COLUMNS = 3  # besides the pixels, unless the header numbers the pixels


class NoLabelsError(InputError):
    """The table has only pixels, as a competition's test set does."""


class ColumnRoles(NamedTuple):
    """One way to interpret a table. All numbers are column indices."""

    pixels: tuple[int, ...]  # row by row
    label: int
    leftover: tuple[int, ...]  # these must turn out to hold row numbers or file names
    label_has_heading: bool = False


def list_candidates(header: list[str], width: int, path: Path) -> list[ColumnRoles]:
    """Return every interpretation that the header allows. Those with the label first come first."""
    headings = [heading.lower() for heading in clean_headings(header, width)]
    labels = _columns_matching(LABEL_HEADING, headings)[:1]
    indices = _columns_matching(_INDEX_HEADING, headings)
    numbered = [i for i in _columns_matching(NUMBERED_HEADING, headings) if i not in indices]
    if len(numbered) > width / 2 and is_square(len(numbered)):
        pixel_choices = [sorted(numbered, key=lambda i: _pixel_position(headings[i]))]
    else:
        pixel_choices = _consecutive_pixel_choices(width, labels, indices, path)

    candidates = []
    for pixels in pixel_choices:
        others = sorted(set(range(width)) - set(pixels))
        unexplained = [i for i in others if i not in indices]
        for label in labels or unexplained:
            leftover = []
            if len(pixel_choices) > 1:  # if the pixels are certain, other columns do no harm
                leftover = [i for i in unexplained if i != label]
            candidates.append(ColumnRoles(tuple(pixels), label, tuple(leftover), bool(labels)))
    if candidates:
        return candidates

    # The only column besides the pixels may be a label whose heading is empty.
    if indices and not headings[indices[-1]] and len(pixel_choices[0]) == width - 1:
        return [ColumnRoles(tuple(pixel_choices[0]), indices[0], leftover=())]
    raise NoLabelsError(
        f"{path} has {width} columns, which hold a square image but no label; add a column of "
        "labels, or give the file that has them"
    )


def clean_headings(header: list[str], width: int) -> list[str]:
    """Return one heading for each column, or an empty list if the header is absent or too short."""
    if len(header) < width:
        return []
    return [heading.strip(" #") for heading in header[:width]]


def columns_to_read(candidates: list[ColumnRoles]) -> list[int]:
    """Return the columns that have a role in any of the candidates."""
    columns: set[int] = set()
    for roles in candidates:
        columns.update(roles.pixels, roles.leftover, [roles.label])
    return sorted(columns)


def certain_pixels(candidates: list[ColumnRoles]) -> set[int]:
    """Return the columns that are pixels in all of the candidates."""
    return set.intersection(*(set(roles.pixels) for roles in candidates))


def is_square(number: int) -> bool:
    return math.isqrt(number) ** 2 == number


def _columns_matching(pattern: re.Pattern[str], headings: list[str]) -> list[int]:
    return [column for column, heading in enumerate(headings) if pattern.fullmatch(heading)]


def _pixel_position(heading: str) -> list[int]:
    """Return the numbers in a heading as a sort key. The row comes first, except as in "x3_y0"."""
    numbers = [int(number) for number in re.findall(r"\d+", heading)]
    if _X_THEN_Y_HEADING.fullmatch(heading):
        numbers.reverse()
    return numbers


def _consecutive_pixel_choices(
    width: int, labels: list[int], indices: list[int], path: Path
) -> list[list[int]]:
    """Return each run of columns that could be the square image, starting with the rightmost."""
    excluded = set(labels)
    if len(indices) <= 2:  # any more are probably pixels with empty headings
        excluded.update(indices)
    columns = [i for i in range(width) if i not in excluded]
    pixel_count = math.isqrt(len(columns)) ** 2
    extra_count = len(columns) - pixel_count
    if pixel_count < _MIN_PIXELS or extra_count + len(labels) > _MAX_EXTRA_COLUMNS:
        raise InputError(
            f"{path} has {width} columns; it needs a label and a square image, such as 785 "
            "for 28 × 28"
        )
    return [columns[start : start + pixel_count] for start in reversed(range(extra_count + 1))]
