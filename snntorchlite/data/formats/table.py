"""CSV: a row for each image, with its label and then its pixels."""

import csv
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..text import encoding_of
from .limits import check_size

_LONGEST_LINE = 1 << 24
_LINES_ABOVE = 20  # titles and comments before the data
_LABEL_NAMES = {"label", "labels", "class", "target", "digit", "y"}
_AS_TYPED = str.maketrans(
    {"\ufeff": None, "\x1a": None, "\u200b": None, "\xa0": " ", "\ufffd": " ", "'": '"', "−": "-"}
)


def read_table(path: Path) -> tuple[np.ndarray, np.ndarray]:
    check_size(path.stat().st_size, path)
    lines = _lines(path)
    start = list(islice(lines, _LINES_ABOVE))
    longest = max((line for _, line in start), key=len, default="")
    delimiter = next((mark for mark in "\t;|," if longest.count(mark) >= 4), " ")
    header: list[str] = []
    columns: list[int] = []
    rows: list[np.ndarray] = []
    width = last = 0
    for number, line in chain(start, lines):
        cells = _cells(line, delimiter)
        # A spreadsheet's #DIV/0! starts like a comment, but has a whole row behind it.
        if not cells or cells == header or (line.startswith("#") and len(cells) < max(width, 5)):
            continue
        if not rows and (len(cells) < 5 or _is_header(cells)) and number <= start[-1][0]:
            header = cells if len(cells) >= 5 else header
            continue
        if not rows:
            width, columns = len(cells), _columns(header, len(cells), path)
            last = max(columns)
        if not last < len(cells) <= max(width, len(header)):
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, where the first row has {width}; "
                "remove the line, or save the file again if it was cut short"
            )
        rows.append(_numbers(cells, columns, f"{path}, line {number}"))
        check_size(len(rows) * width, path)
    if not rows:
        raise InputError(f"{path} is not a data set; a CSV needs rows of a label and then pixels")
    table = np.stack(rows)
    if len(rows) > 1 and not table[:, 0].any() and table[:, -1].any() and not header:
        raise InputError(
            f"{path}: the first column is all 0; put the labels first, or head their column `label`"
        )
    return table[:, 1:], table[:, 0]


def _columns(header: list[str], width: int, path: Path) -> list[int]:
    """The label's column, then the pixels'. Numbered headings give the order, and others go."""
    names = [name.strip(" #").lower() for name in header] if len(header) >= width else []
    label = next((i for i, name in enumerate(names) if name in _LABEL_NAMES), 0)
    numbered = [
        i for i, name in enumerate(names) if i != label and re.fullmatch(r"[^:]*\d\W*", name)
    ]
    for pixels in (
        sorted(numbered, key=lambda i: [int(n) for n in re.findall(r"\d+", names[i])]),
        [i for i in range(width) if i != label],
    ):
        if len(pixels) > width / 2 and math.isqrt(len(pixels)) ** 2 == len(pixels):
            return [label, *pixels]
    raise InputError(
        f"{path} has {width} columns; it needs a label and then a square image, "
        "such as 785 for 28 × 28"
    )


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


def _is_header(cells: list[str]) -> bool:
    words = sum(not re.fullmatch(r"[\s\d.,eE+-]*", cell) for cell in cells)
    counting = all(cell.strip() == str(i) for i, cell in enumerate(cells[1:]))
    from_one = all(cell.strip() == str(i) for i, cell in enumerate(cells[1:], 1))
    return (
        words > len(cells) / 2 or counting or from_one or cells[0].strip().lower() in _LABEL_NAMES
    )


def _numbers(cells: list[str], columns: list[int], place: str) -> np.ndarray:
    with suppress(ValueError):
        return np.array(itemgetter(*columns)(cells), np.float32)
    values = []
    for column in columns:
        try:
            values.append(float(cells[column].strip(' "').replace(",", ".")))  # none reaches 1,000
        except ValueError:
            raise InputError(
                f"{place}, column {column + 1}: {cells[column].strip()[:20]!r} is not a number; "
                "labels are 0, 1, 2, ... and pixels 0 to 255"
            ) from None
    return np.array(values, np.float32)
