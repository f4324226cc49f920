"""Reading a CSV file that has a row for each image, with its label and its pixels.

The delimiter, the encoding and the header are detected, and the file may be gzipped.
"""

import csv
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .file_checks import check_size
from .table_columns import (
    LABEL_HEADING,
    ColumnRoles,
    certain_pixels,
    columns_to_read,
    is_square,
    list_candidates,
)
from .table_pixels import PixelTable, collect_table
from .text_lines import Line, read_lines

_MAX_LINES_ABOVE_DATA = 20  # titles, comments and the header
_MIN_CELLS = 5  # a label and 2 × 2 pixels
_BLOCK_VALUES = 2**18  # about this many values are parsed at a time
_DELIMITERS = ("\t", ";", "|", ",")  # the comma is last, because it may be a decimal comma
_WHITESPACE = " "  # as a delimiter, this stands for any run of whitespace


class _CsvFormat(NamedTuple):
    path: Path
    delimiter: str
    header: list[str]  # empty if there is none
    width: int  # the number of cells in the first row
    columns: list[int]  # those that are read
    text_columns: set[int]  # those of them that hold text, such as file names, and are read as NaN


def read_csv(path: Path, max_blocks: int | None = None) -> PixelTable:
    """Read a whole CSV file, or only its first `max_blocks` blocks of rows."""
    check_size(path.stat().st_size, path)
    lines = _read_lines(path)
    top = list(islice(lines, _MAX_LINES_ABOVE_DATA))
    delimiter = _detect_delimiter(top)
    lines = chain(top, lines)
    header, first_row = _skip_to_first_row(lines, delimiter, path)

    _, text = first_row
    cells = _split_cells(text, delimiter)
    width = len(cells)
    if len(header) == width - 1 and not is_square(width - 1):  # R gives its row names no heading
        header = ["", *header]
    candidates = list_candidates(header, width, path)
    text_columns = _find_text_columns(cells, candidates)
    csv_format = _CsvFormat(
        path, delimiter, header, width, columns_to_read(candidates), text_columns
    )
    blocks = _parse_blocks(chain([first_row], lines), csv_format)
    return collect_table(islice(blocks, max_blocks), candidates, header, width, path)


def _read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines that are not empty. This table has no text, so any quote counts as one."""
    for number, text in read_lines(path):
        yield number, text.replace("'", '"').replace("−", "-")


def _detect_delimiter(lines: list[Line]) -> str:
    longest = max((text for _, text in lines), key=len, default="")
    for delimiter in _DELIMITERS:
        if longest.count(delimiter) >= _MIN_CELLS - 1:
            return delimiter
    return _WHITESPACE


def _skip_to_first_row(lines: Iterator[Line], delimiter: str, path: Path) -> tuple[list[str], Line]:
    """Consume the titles, the header and the first row of data, and return the last two."""
    header: list[str] = []
    for index, (number, text) in enumerate(lines):
        cells = _split_cells(text, delimiter)
        if _is_skipped(text, cells, header, _MIN_CELLS):
            continue
        if index < _MAX_LINES_ABOVE_DATA:
            if len(cells) < _MIN_CELLS:  # a title
                continue
            if _is_header(cells):
                header = cells
                continue
        return header, (number, text)
    raise InputError(f"{path} is not a data set; a CSV needs rows of a label and then pixels")


def _is_header(cells: list[str]) -> bool:
    word_count = sum(not _is_number(cell) for cell in cells)
    if word_count > len(cells) / 2:
        return True
    end_cells = (cells[0], cells[1], cells[-1])
    if any(LABEL_HEADING.fullmatch(cell.strip().lower()) for cell in end_cells):
        return True
    # pandas heads its columns 0, 1, 2, ..., perhaps after an index, and with a name at either end.
    inner_cells = cells[1:-1]
    if not all(cell.strip().isdecimal() and len(cell) < 9 for cell in inner_cells):
        return False
    numbers = [int(cell) for cell in inner_cells]
    first = numbers[0]
    return first <= 2 and numbers == list(range(first, first + len(numbers)))


def _is_number(cell: str) -> bool:
    """A loose test, which accepts quotes, decimal commas and an empty cell."""
    return bool(re.fullmatch(r'[\s\d.,eE+"-]*', cell))


def _is_skipped(text: str, cells: list[str], header: list[str], width: int) -> bool:
    """True for an empty row, a repeat of the header, or a comment."""
    # A spreadsheet's #DIV/0! starts like a comment, but has a whole row behind it.
    is_comment = text.startswith("#") and len(cells) < max(width, _MIN_CELLS)
    return not cells or cells == header or is_comment


def _split_cells(text: str, delimiter: str) -> list[str]:
    """Split a line, and drop the empty cells that spreadsheets leave at its end."""
    if '"' in text and len(text) < csv.field_size_limit():
        text = text.replace('="', '"')  # Excel protects a cell as ="007"
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        if len(cells) == 1:  # the whole line was in one pair of quotes
            cells = cells[0].split(delimiter)
    elif delimiter == _WHITESPACE:
        cells = text.split()
    else:
        cells = text.split(delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _find_text_columns(first_row: list[str], candidates: list[ColumnRoles]) -> set[int]:
    """Text is allowed only where the table has a column to spare besides the label and pixels."""
    pixels = certain_pixels(candidates)
    has_several_extras = len(first_row) - len(pixels) > 2
    has_choice_of_label = len({roles.pixels for roles in candidates}) < len(candidates)
    if not (has_several_extras or has_choice_of_label):
        return set()
    others = set(columns_to_read(candidates)) - pixels
    return {column for column in others if not _is_number(first_row[column])}


def _parse_blocks(rows: Iterator[Line], csv_format: _CsvFormat) -> Iterator[np.ndarray]:
    rows_per_block = _BLOCK_VALUES // csv_format.width + 1
    while lines := list(islice(rows, rows_per_block)):
        block = _parse_with_numpy([text for _, text in lines], csv_format)
        if block is None:
            block = _parse_line_by_line(lines, csv_format)
        if len(block):
            yield block


def _parse_with_numpy(texts: list[str], csv_format: _CsvFormat) -> np.ndarray | None:
    """Parse a block ten times as fast as line by line. Return None if any line is irregular."""
    _, delimiter, _, width, columns, text_columns = csv_format
    reads_every_cell = len(columns) == width and not text_columns
    if not reads_every_cell:
        # numpy does not notice a row of the wrong length when it reads only some of the columns.
        if delimiter == _WHITESPACE:
            return None
        if any(text.count(delimiter) != width - 1 for text in texts):
            return None

    converters: dict[int | str, Callable[[str], float]] = {}
    for column in text_columns:
        converters[column] = lambda text: math.nan
    dtypes = [np.float32] if text_columns else [np.int32, np.float32]  # integers parse faster
    for dtype in dtypes:
        try:
            # Some versions of numpy truncate 0.5 to an integer, with only a warning.
            with warnings.catch_warnings(action="error"):
                block = np.loadtxt(
                    texts,
                    dtype,
                    comments=None,
                    delimiter=None if delimiter == _WHITESPACE else delimiter,
                    converters=converters or None,
                    usecols=None if reads_every_cell else columns,
                    ndmin=2,
                    quotechar='"',
                )
        except (ValueError, DeprecationWarning):
            continue
        if block.shape != (len(texts), len(columns)) or _repeats_header(block, texts, csv_format):
            return None
        if not text_columns and not np.isfinite(block).all():
            return None
        return block
    return None


def _repeats_header(block: np.ndarray, texts: list[str], csv_format: _CsvFormat) -> bool:
    """Concatenated files repeat their header, and one of 0, 1, 2, ... parses as a row."""
    if not csv_format.header:
        return False
    counts_up = (np.diff(block[:, 1:6]) == 1).all(axis=1)  # a cheap way to find likely rows
    return any(
        _split_cells(texts[row], csv_format.delimiter) == csv_format.header
        for row in np.flatnonzero(counts_up)
    )


def _parse_line_by_line(lines: list[Line], csv_format: _CsvFormat) -> np.ndarray:
    path, delimiter, header, width, columns, _ = csv_format
    min_cells = columns[-1] + 1
    max_cells = max(width, len(header))
    rows = []
    for number, text in lines:
        cells = _split_cells(text, delimiter)
        if _is_skipped(text, cells, header, width):
            continue
        if not min_cells <= len(cells) <= max_cells:
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where the first row has "
                f"{width}; remove the line, or save the file again if it was cut short"
            )
        rows.append(_parse_row(cells, csv_format, number))
    return np.array(rows)


def _parse_row(cells: list[str], csv_format: _CsvFormat, line_number: int) -> np.ndarray:
    """Convert all cells at once if possible, or else one at a time to find the one that is odd."""
    with suppress(ValueError):
        row = np.array(itemgetter(*csv_format.columns)(cells), np.float32)
        if np.isfinite(row).all():
            return row

    values = []
    for column in csv_format.columns:
        if column in csv_format.text_columns:
            values.append(math.nan)
            continue
        try:
            # A comma must be a decimal comma, because no valid value reaches 1,000.
            value = float(cells[column].strip(' "').replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{csv_format.path}, line {line_number}, column {column + 1}: "
                f"{cells[column].strip()[:20]!r} is not a number; labels are 0, 1, 2, ... and "
                "pixels 0 to 255"
            )
        values.append(value)
    return np.array(values, np.float32)
