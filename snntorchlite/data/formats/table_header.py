"""Telling the rows of a table of measurements from the titles, headings and units above them."""

import math
import re
from itertools import pairwise
from statistics import median_low

from .number_spelling import parse_number

_UNIT = re.compile(r"[(\[].*[)\]]|.*[/°%].*|-|units?|[mµμuk]?(s|v|a|g|hz|pa|m|n)|deg|rad", re.I)
_MAX_JUDGED_CELLS = 300  # in a row


def find_header(rows: list[list[str]], decimal_commas: bool) -> tuple[list[str], int]:
    """Given a file's first rows, return its headings, if any, and the index of its first data."""
    values = [
        [parse_number(cell, decimal_commas) for cell in row[:_MAX_JUDGED_CELLS]] for row in rows
    ]
    body = values[len(values) // 2 :]
    numeric_columns = {
        column for row in body for column, value in enumerate(row) if _is_real(value)
    }
    widths = [len(row) for row in rows[len(rows) // 2 :]]
    width = median_low(widths)
    is_ragged = min(widths) < max(widths)

    start = 0
    while start < len(rows):
        is_title = not is_ragged and len(rows[start]) <= width / 2
        if not is_title and not _is_text(values[start], numeric_columns):
            break
        start += 1
    if start + 1 < len(rows) and _are_numbered_headings(values[start], values[start + 1]):
        start += 1
    return _choose_headings(rows[:start], width, is_ragged), start


def _is_real(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _is_text(row: list[float | None], numeric_columns: set[int]) -> bool:
    """Whether a row has mostly words where the data has numbers."""
    values = [value for column, value in enumerate(row) if column in numeric_columns]
    numbers = sum(map(_is_real, values))
    return not numbers or values.count(None) >= numbers


def _are_numbered_headings(row: list[float | None], next_row: list[float | None]) -> bool:
    """True for pandas' 0, 1, 2, ..., and for a word that stands before a list of times."""
    numbers = [value for value in row if value is not None and not math.isnan(value)]
    if len(numbers) < 2 or not all(a < b for a, b in pairwise(numbers)):
        return False
    pairs = list(zip(row, next_row, strict=False))
    if any(not _is_real(above) and _is_real(below) for above, below in pairs):
        return numbers[0] in (0, 1) or len(numbers) > 8  # by chance, a few numbers may rise
    counts_up = numbers[0] in (0, 1) and all(b - a == 1 for a, b in pairwise(numbers))
    has_fractions_below = any(_is_real(below) and below % 1 for _, below in pairs if below)
    return counts_up and (len(numbers) > 4 or has_fractions_below)


def _choose_headings(rows: list[list[str]], width: int, is_ragged: bool) -> list[str]:
    """Choose the row that names the most columns. Titles, group names and units name fewer."""
    candidates = []
    for row in rows:
        headings = [cell.strip(" #%") for cell in row]
        if row[0] in ("#", "%") and len(row) > width:  # the mark of a comment is no heading
            headings = headings[1:]
        if len(headings) >= width - 1 and (is_ragged or len(headings) <= 2 * width):
            candidates.append(headings)

    def rank(headings: list[str]) -> tuple[bool, int]:
        are_units = all(_UNIT.fullmatch(heading) for heading in headings if heading)
        return not are_units, min(width, len(set(headings) - {""}))

    return max(reversed(candidates), key=rank, default=[])
