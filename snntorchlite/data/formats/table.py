"""CSV: a row for each image, with its label and its pixels."""

import csv
import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from .columns import LABEL_NAME, Table, columns_used, is_square, readings, to_table
from .limits import check_size
from .text_encoding import encoding_of

_LONGEST_LINE = 1 << 24
_LINES_ABOVE = 20  # titles and comments before the data
_BLOCK_VALUES = 1 << 18
_AS_TYPED = str.maketrans(
    {"\ufeff": None, "\x1a": None, "\u200b": None, "\xa0": " ", "\ufffd": " ", "'": '"', "−": "-"}
)

Line = tuple[int, str]


class _Form(NamedTuple):
    path: Path
    delimiter: str
    header: list[str]
    width: int
    columns: list[int]  # that are read
    texts: set[int]  # of those, the ones that may hold a name in place of a number


def read_table(path: Path, most_blocks: int | None = None) -> Table:
    check_size(path.stat().st_size, path)
    lines = _lines(path)
    start = list(islice(lines, _LINES_ABOVE))
    longest = max((line for _, line in start), key=len, default="")
    delimiter = next((mark for mark in "\t;|," if longest.count(mark) >= 4), " ")
    header: list[str] = []
    for first in chain(start, lines):
        cells = _cells(first[1], delimiter)
        if _is_no_row(first[1], cells, header, 0):
            continue
        if first[0] > start[-1][0] or not (len(cells) < 5 or _is_header(cells)):
            break
        header = cells if len(cells) >= 5 else header
    else:
        raise InputError(f"{path} is not a data set; a CSV needs rows of a label and then pixels")
    width = len(cells)
    if len(header) == width - 1 and not is_square(width - 1):  # R gives its row names no heading
        header = ["", *header]
    found = readings(header, width, path)
    pixels = set.intersection(*(set(reading.pixels) for reading in found))
    is_spare = width - len(pixels) > 2 or len({r.pixels for r in found}) < len(found)
    texts = {i for i in range(width) if is_spare and i not in pixels and not _is_number(cells[i])}
    texts &= {*columns_used(found)}
    form = _Form(path, delimiter, header, width, columns_used(found), texts)
    rows = chain([first], (line for line in start if line[0] > first[0]), lines)
    return to_table(islice(_blocks(rows, form), most_blocks), found, header, width, path)


def _blocks(rows: Iterator[Line], form: _Form) -> Iterator[np.ndarray]:
    while lines := list(islice(rows, _BLOCK_VALUES // form.width + 1)):
        block = _regular(lines, form)
        if len(block := _line_by_line(lines, form) if block is None else block):
            yield block


def _regular(lines: list[Line], form: _Form) -> np.ndarray | None:
    """By numpy's parser, which is ten times as fast, if every line is plainly a row."""
    texts = [text for _, text in lines]
    delimiter = None if form.delimiter == " " else form.delimiter
    is_all = len(form.columns) == form.width and not form.texts
    if not is_all and (not delimiter or any(t.count(delimiter) != form.width - 1 for t in texts)):
        return None
    options: dict[str, Any] = {
        "comments": None,
        "quotechar": '"',
        "ndmin": 2,
        "delimiter": delimiter,
    }
    options["usecols"] = None if is_all else form.columns
    options["converters"] = dict.fromkeys(form.texts, lambda text: math.nan) or None
    for dtype in (np.int32, np.float32)[bool(form.texts) :]:
        # Some versions of numpy cut 0.5 down to an integer, with only a warning.
        with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
            block = np.loadtxt(texts, dtype, **options)
            is_plain = block.shape == (len(texts), len(form.columns)) and not _has_header(
                block, texts, form
            )
            return block if is_plain and (form.texts or np.isfinite(block).all()) else None
    return None


def _has_header(block: np.ndarray, texts: list[str], form: _Form) -> bool:
    """Joined files repeat theirs, and 0, 1, 2, ... parses as a row."""
    counting = np.flatnonzero((np.diff(block[:, 1:6]) == 1).all(1) & bool(form.header))
    return any(_cells(texts[row], form.delimiter) == form.header for row in counting)


def _line_by_line(lines: list[Line], form: _Form) -> np.ndarray:
    rows = []
    for number, line in lines:
        if _is_no_row(line, cells := _cells(line, form.delimiter), form.header, form.width):
            continue
        if not form.columns[-1] < len(cells) <= max(form.width, len(form.header)):
            raise InputError(
                f"{form.path}, line {number}: {len(cells)} values, where the first row has "
                f"{form.width}; remove the line, or save the file again if it was cut short"
            )
        rows.append(_numbers(cells, form, number))
    return np.array(rows)


def _is_no_row(line: str, cells: list[str], header: list[str], width: int) -> bool:
    # A spreadsheet's #DIV/0! starts like a comment, but has a whole row behind it.
    return not cells or cells == header or (line.startswith("#") and len(cells) < max(width, 5))


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    try:
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            with io.TextIOWrapper(file, encoding_of(file.peek(4)[:4]), errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                    line = (
                        line if line.isascii() and "'" not in line else line.translate(_AS_TYPED)
                    ).strip(" \n\x1a\0")
                    if line:
                        yield number, line
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is truncated or damaged; download or copy it again") from None


def _cells(line: str, delimiter: str) -> list[str]:
    """Without the empty cells that spreadsheets leave at either end."""
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(
            csv.reader([line.replace('="', '"')], delimiter=delimiter, skipinitialspace=True)
        )
        cells = cells[0].split(delimiter) if len(cells) == 1 else cells
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r'[\s\d.,eE+"-]*', cell))


def _is_header(cells: list[str]) -> bool:
    words = sum(not _is_number(cell) for cell in cells)
    # As pandas writes it, perhaps after an index, and with a name at either end.
    inner = [
        int(cell) if cell.strip().isdecimal() and len(cell) < 9 else -1 for cell in cells[1:-1]
    ]
    is_counting = inner[0] in (0, 1, 2) and inner == list(range(inner[0], inner[0] + len(inner)))
    is_named = any(LABEL_NAME.fullmatch(cell.strip().lower()) for cell in (*cells[:2], cells[-1]))
    return words > len(cells) / 2 or is_counting or is_named


def _numbers(cells: list[str], form: _Form, number: int) -> np.ndarray:
    with suppress(ValueError):
        if np.isfinite(row := np.array(itemgetter(*form.columns)(cells), np.float32)).all():
            return row
    values = []
    for column in form.columns:
        value = math.nan
        with suppress(ValueError):
            value = float(cells[column].strip(' "').replace(",", "."))  # none reaches 1,000
        if column not in form.texts and not math.isfinite(value):
            raise InputError(
                f"{form.path}, line {number}, column {column + 1}: {cells[column].strip()[:20]!r} "
                "is not a number; labels are 0, 1, 2, ... and pixels 0 to 255"
            )
        values.append(math.nan if column in form.texts else value)
    return np.array(values, np.float32)
