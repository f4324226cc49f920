"""Reading the .ts and .arff files of the UCR and UEA archives of time series."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..formats.file_checks import check_file_size, format_suffix
from ..formats.number_spelling import format_number, parse_number
from ..formats.text_lines import Line, read_lines
from .series import Label, Series

ARCHIVE_SUFFIXES = (".ts", ".arff")

_TIMED_VALUE = re.compile(r"\([^()]*,([^(),]*)\)")  # (time,value)
_QUOTED_LABEL_AT_END = re.compile(r""",\s*('[^']*'|"[^"]*")$""")
_NUMERIC_TYPES = ("numeric", "real", "integer")


def read_archive_file(path: Path) -> Series:
    """Read a file that has a header of @ lines, and then a line for each recording."""
    check_file_size(path)
    lines = (line for line in read_lines(path) if not line[1].startswith(("#", "%")))
    header = _read_header(lines, path)
    is_ts = format_suffix(path) == ".ts"
    if is_ts:
        has_labels = any(re.match(r"@(class|target)label\s+true", line) for line in header)
        classes = next((line.split()[2:] for line in header if line.startswith("@classlabel")), [])
    else:
        last_attribute = next((line for line in reversed(header) if "@attribute" in line), "")
        has_labels = not last_attribute.endswith(_NUMERIC_TYPES)
        classes = re.findall(r"[^{},]+(?=[,}])", last_attribute.partition("{")[2])
    known_classes = {_spell_label(name) for name in classes}

    items: list[np.ndarray] = []
    labels: list[Label] = []
    for number, text in lines:
        channels, label = _split_ts(text, has_labels) if is_ts else _split_arff(text, has_labels)
        label = _spell_label(label)
        item = _parse_channels(channels, f"{path}, line {number}")
        is_unknown = bool(known_classes and label) and label.lower() not in known_classes
        if is_unknown or (items and item.shape[1] != items[0].shape[1]):
            raise InputError(
                f"{path}, line {number} does not have the channels of the other lines and one of "
                "the header's classes; correct it, or download the file again if it is cut off"
            )
        items.append(item)
        labels.append(label)
    if not items:
        raise InputError(f"{path} has nothing after its line @data; download it again")
    return Series(items, labels)


def _read_header(lines: Iterator[Line], path: Path) -> list[str]:
    """Consume the lines up to @data, and return them in lower case."""
    header: list[str] = []
    for _, text in lines:
        if text.lower().startswith("@data"):
            return header
        header.append(text.lower().strip())
    raise InputError(f"{path} has no line @data; give a .ts or .arff file of the UCR archive")


def _split_ts(text: str, has_label: bool) -> tuple[list[str], str]:
    """Colons separate the channels and the label."""
    if "(" in text:
        text = _TIMED_VALUE.sub(r"\1", text)
    parts = text.split(":")
    return (parts[:-1], parts[-1]) if has_label else (parts, "")


def _split_arff(text: str, has_label: bool) -> tuple[list[str], str]:
    """The label follows the last comma. Several channels are quoted, with \\n between them."""
    label = ""
    if has_label:
        quoted = _QUOTED_LABEL_AT_END.search(text)
        comma = quoted.start() if quoted else text.rfind(",")
        text, label = text[:comma], text[comma + 1 :]
    return text.strip("'\" ").split("\\n"), label


def _spell_label(cell: str) -> str:
    text = cell.strip("'\" \t")
    number = parse_number(text)
    is_word = number is None or (np.isnan(number) and text != "?")
    return text if is_word or number is None else format_number(number)


def _parse_channels(channels: list[str], place: str) -> np.ndarray:
    """Return float32 [T, channels]. A channel that is shorter than the others ends in NaN."""
    cells = [channel.replace("?", "nan").split(",") for channel in channels]
    item = np.full((max(map(len, cells), default=0), len(cells)), np.nan, np.float32)
    try:
        for index, channel in enumerate(cells):
            item[: len(channel), index] = list(map(float, channel))
    except ValueError as error:
        value = str(error).rpartition(": ")[2][:30]
        raise InputError(f"{place}: {value} is not a number; write ? for a missing value") from None
    if not item.size:
        raise InputError(f"{place} has no values and label; download the file again")
    return item
