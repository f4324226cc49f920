"""Reading a table of measurements from a text file, as numbers and texts."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from .file_checks import check_size
from .number_spelling import format_number, has_decimal_commas, parse_number
from .table_header import find_header
from .text_rows import SAMPLE_ROWS, Row, read_rows

_BLOCK_CELLS = 2**16  # Parsing block by block bounds the memory that the cells' strings take.
_TOTALS = ("total", "totals", "sum", "grand total")
_LABEL_OR_GAP = ("none", "null")  # these are classes among labels, and gaps among numbers


class TextTable(NamedTuple):
    """A table's cells. Short rows are padded with missing values."""

    path: Path
    headings: list[str]  # one for each column; all are empty if there is no header
    numbers: np.ndarray  # float64 [rows, columns], with NaN for text and for missing values
    texts: dict[int, np.ndarray]  # for each column that has text: str [rows], "" where it has none
    lines: np.ndarray  # each row's line number in the file

    def cells(self, column: int) -> list[str]:
        """A column as text, with "" for a missing value."""
        numbers, positions = np.unique(self.numbers[:, column], return_inverse=True)
        cells = np.array([format_number(number) for number in numbers], object)[positions]
        if column in self.texts:
            cells = np.where(self.texts[column] != "", self.texts[column], cells)
        return cells.tolist()

    def describe_column(self, column: int) -> str:
        heading = self.headings[column]
        if heading and parse_number(heading) is None:
            return f"the column {heading!r}"
        return f"column {column + 1}"

    def select_numbers(self, columns: list[int]) -> np.ndarray:
        """Return columns that may hold only numbers and missing values, as [rows, columns]."""
        for column in sorted(set(columns) & set(self.texts)):
            for row in np.flatnonzero(self.texts[column] != ""):
                if self.texts[column][row].lower() not in _LABEL_OR_GAP:
                    raise self._cell_error(row, column, self.texts[column][row])
        numbers = self.numbers[:, columns]
        for row, position in np.argwhere(np.abs(numbers) > np.finfo(np.float32).max)[:1]:
            raise self._cell_error(row, columns[position], str(numbers[row, position]))
        return numbers

    def _cell_error(self, row: int | np.integer, column: int, cell: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}, {self.describe_column(column)}: {cell[:20]!r} "
            "is not a finite number; correct it, or leave the cell empty"
        )


def read_text_table(path: Path, max_rows: int | None = None) -> TextTable:
    """Read a table, or its first rows. Its delimiter, header and decimal mark are detected."""
    rows, delimiter = read_rows(path)
    top = list(islice(rows, SAMPLE_ROWS))
    decimal_commas = has_decimal_commas(chain(*(cells for _, cells in top)), delimiter)
    header, start = find_header([cells for _, cells in top], decimal_commas) if top else ([], 0)
    if start == len(top):
        raise InputError(f"{path} has no rows of numbers; give a table of measurements")
    if header and len(header) == len(top[start][1]) - 1:  # R gives its row names no heading
        header = ["", *header]

    above_data = [cells for _, cells in top[:start]]
    data_rows = (row for row in chain(top[start:], rows) if not _is_no_data(row[1], above_data))
    blocks = []
    row_count = width = 0
    for block in _group_into_blocks(islice(data_rows, max_rows)):
        line, widest = max(block, key=lambda row: len(row[1]))
        if header and len(widest) > len(header):
            raise InputError(
                f"{path}, line {line}: {len(widest)} values, but the header names {len(header)} "
                "columns; correct the line, or the header"
            )
        row_count += len(block)
        width = max(width, len(widest))
        check_size(row_count * width * np.dtype(np.float64).itemsize, path)
        blocks.append(_parse_block(block, decimal_commas, path))
    if not blocks:
        raise InputError(f"{path} has no rows of numbers; give a table of measurements")
    return _join_blocks(blocks, header or [""] * width, row_count)


def _is_no_data(cells: list[str], above_data: list[list[str]]) -> bool:
    """True for comments, for totals, and for the header that concatenated files repeat."""
    first = cells[0]
    if first.lower().rstrip(": ") in _TOTALS:
        return True
    if first.startswith(("#", "%", "```")) and parse_number(first) is None:
        return True
    return cells in above_data


def _group_into_blocks(rows: Iterator[Row]) -> Iterator[list[Row]]:
    block: list[Row] = []
    width = 0
    for row in rows:
        width = max(width, len(row[1]))
        if block and len(block) * width > _BLOCK_CELLS:
            yield block
            block = []
        block.append(row)
    if block:
        yield block


def _parse_block(rows: list[Row], decimal_commas: bool, path: Path) -> TextTable:
    columns = list(zip_longest(*(cells for _, cells in rows), fillvalue="nan"))
    numbers = np.empty((len(rows), len(columns)))
    texts = {}
    for column, cells in enumerate(columns):
        numbers[:, column], column_texts = _parse_column(cells, decimal_commas)
        if any(column_texts):
            texts[column] = np.array(column_texts, object)
    return TextTable(path, [], numbers, texts, np.array([line for line, _ in rows]))


def _parse_column(cells: Sequence[str], decimal_commas: bool) -> tuple[list[float], list[str]]:
    """Return the cells' numbers and their texts. Plain numbers take a faster way."""
    joined = "\n".join(cells)
    if "_" not in joined and not (decimal_commas and "." in joined):
        with suppress(ValueError):
            plain = joined.replace(",", ".").split("\n") if decimal_commas else cells
            return list(map(float, plain)), []
    parsed = {}  # this also makes equal labels share one string
    for cell in set(cells):
        number = parse_number(cell, decimal_commas)
        is_word = number is None or cell.strip().lower() in _LABEL_OR_GAP
        parsed[cell] = (math.nan if number is None else number, cell.strip() if is_word else "")
    return [parsed[cell][0] for cell in cells], [parsed[cell][1] for cell in cells]


def _join_blocks(blocks: list[TextTable], headings: list[str], row_count: int) -> TextTable:
    numbers = np.full((row_count, len(headings)), np.nan)
    text_columns = {column for block in blocks for column in block.texts}
    texts = {column: np.full(row_count, "", object) for column in text_columns}
    start = 0
    for block in blocks:
        height, width = block.numbers.shape
        numbers[start : start + height, :width] = block.numbers
        for column, cells in block.texts.items():
            texts[column][start : start + height] = cells
        start += height
    lines = np.concatenate([block.lines for block in blocks])
    return TextTable(blocks[0].path, headings, numbers, texts, lines)
