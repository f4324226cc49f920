"""Splitting the lines of a text file into cells, by a delimiter that is detected."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from ...errors import InputError
from .file_checks import check_file_size
from .text_lines import Line, read_lines

Row = tuple[int, list[str]]  # its line number in the file, and its cells

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
SAMPLE_ROWS = 200  # this many rows at the top show how a file is laid out

_DELIMITERS = ("\t", ";", "|", ",")  # the comma is last, because it may be a decimal comma
_WHITESPACE = " "  # as a delimiter, this stands for any run of whitespace
_QUOTED = re.compile(r'"[^"]*"')
_SERIAL_MONITOR_TIME = re.compile(r"^[\d:.]+ -> ")  # Arduino's puts this before each line
_DECIMAL_COMMA_NUMBERS = re.compile(r"(-?\d+(,\d+)?(\s+|$))+")
_NO_WHOLE_NUMBERS = re.compile(r"-0,\d+|-?\d+,0\d+")  # as in -0,5 and 1,05


def read_rows(path: Path) -> tuple[Iterator[Row], str]:
    """Return the rows that are not empty, and their delimiter. A row's last cell is never empty."""
    check_file_size(path)
    lines = read_lines(path)
    top = list(islice(lines, SAMPLE_ROWS))
    delimiter = _detect_delimiter([text for _, text in top])
    return _split_lines(chain(top, lines), delimiter, path), delimiter


def _detect_delimiter(texts: list[str]) -> str:
    body = texts[len(texts) // 2 :]  # below any titles
    # Some loggers end each line with a semicolon.
    unquoted = [_QUOTED.sub("", text).rstrip(";") for text in body if text.strip(";,\t|")]
    for delimiter in _DELIMITERS:
        if sum(delimiter in text for text in unquoted) > len(unquoted) / 2:
            if delimiter == "," and _commas_are_decimal(texts[0], body):
                break
            return delimiter
    return _WHITESPACE


def _commas_are_decimal(first_line: str, body: list[str]) -> bool:
    """True for lines such as "0,5 1,25", and for a single column of numbers such as "0,05"."""
    if not all(_DECIMAL_COMMA_NUMBERS.fullmatch(text) for text in body):
        return False
    has_one_heading = "," not in first_line and len(first_line.split()) == 1
    return has_one_heading or any(" " in text or _NO_WHOLE_NUMBERS.fullmatch(text) for text in body)


def _split_lines(lines: Iterator[Line], delimiter: str, path: Path) -> Iterator[Row]:
    for number, text in lines:
        text = text.rstrip(";")
        if " -> " in text:
            text = _SERIAL_MONITOR_TIME.sub("", text)
        if '"' in text:
            cells = _split_quoted(text, delimiter, f"{path}, line {number}")
        else:
            cells = text.split() if delimiter == _WHITESPACE else text.split(delimiter)
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield number, cells


def _split_quoted(text: str, delimiter: str, place: str) -> list[str]:
    text = text.replace('="', '"')  # Excel protects a cell as ="007"
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError(f"{place} is not a row of a table; check its quotes") from None
