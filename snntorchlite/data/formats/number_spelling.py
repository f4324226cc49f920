"""Parsing numbers as spreadsheets write them, with decimal commas and grouped thousands."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

# The usual spellings of a missing value, and a spreadsheet's errors such as #DIV/0!.
_MISSING = re.compile(r"|[?-]|--|n/?a|-?nan|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")  # (1.5) or 1.5-
_WITH_COMMA = re.compile(r"[-+−]?[\d. ]*\d,\d+([eE][-+]?\d+)?")
_GROUPED_BY_COMMAS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_GROUPED_BY_POINTS = re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_GROUPED_BY_SPACES = re.compile(r"[-+−]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")


def has_decimal_commas(cells: Iterable[str], delimiter: str) -> bool:
    """Whether a file with these cells means 1,234 as a little over one, and not as a thousand."""
    with_comma = [cell for cell in map(str.strip, cells) if _WITH_COMMA.fullmatch(cell)]
    if delimiter == ";":  # spreadsheets use semicolons where the comma is taken
        return bool(with_comma)
    return not all(_GROUPED_BY_COMMAS.fullmatch(cell) for cell in with_comma)


def parse_number(cell: str, decimal_commas: bool = False) -> float | None:
    """Return a cell's number, NaN if the value is missing, or None if the cell holds text."""
    text = cell.strip()
    if not decimal_commas and "_" not in text:
        with suppress(ValueError):
            return float(text)
    if _MISSING.fullmatch(text):
        return math.nan
    if negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if _GROUPED_BY_SPACES.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    elif decimal_commas and _GROUPED_BY_POINTS.fullmatch(text):
        text = text.replace(".", "")
    elif not decimal_commas and _GROUPED_BY_COMMAS.fullmatch(text):
        text = text.replace(",", "")
    if "_" in text:  # Python would read the name 1_2 as twelve
        return None
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def format_number(number: float) -> str:
    """Spell a label that is a number, so that 1, 1.0 and +1 are one class. NaN gives ""."""
    if math.isnan(number):
        return ""
    return str(int(number)) if float(number).is_integer() else repr(float(number))
