"""Splitting the names of files into fields, and finding the fields that could be their classes.

Underscores, hyphens, points and spaces separate the fields, which are counted from 1. Field 0 is
all the words at the start of a name, as "walking_upstairs" is in walking_upstairs_03.csv.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from .file_names import COPY_NUMBER

LEADING_WORDS = 0

_LEADING_WORDS = re.compile(r"[^\W\d_]+([_ -][^\W\d_]+(?![^\W_]))*")
_MAX_VALUES = 60  # a field with more is an identifier


def read_field(file: Path, field: int) -> str | None:
    """Return a field of the file's name, or None if it has no such field."""
    if field == LEADING_WORDS:
        words = _LEADING_WORDS.match(_stem(file))
        return words[0] if words else None
    fields = split_name(file)
    return fields[field - 1] if field <= len(fields) else None


def split_name(file: Path) -> list[str]:
    """In a name without separators, such as walk3, the words and the numbers are the fields."""
    stem = _stem(file)
    return re.findall(r"[^\W\d_]+|\d+" if stem.isalnum() else r"[^\W_]+", stem)


def find_label_fields(folders: Mapping[Path, str], allow_counter: bool) -> list[int]:
    """The fields with a few values that recur in all `folders`, with the most likely first.

    A number at the end of a name usually counts the takes, so it is only a last resort.
    """
    names = [split_name(file) for file in folders]
    if any("nohash" in fields for fields in names):  # Speech Commands names only its speakers
        return []
    fields = [field for field in range(1, min(map(len, names)) + 1) if _recurs(folders, field)]
    is_numbered = [own[-1].isdecimal() for own in names if own]
    counters = {len(own) for own in names} if all(is_numbered) else set()
    labels = [field for field in fields if field not in counters]

    leading = {read_field(file, LEADING_WORDS) for file in folders}
    word_counts = {len(re.split("[_ -]", words)) for words in leading if words}
    is_new = all(leading != {read_field(file, field) for file in folders} for field in fields)
    if max(word_counts, default=0) > 1 and is_new and _recurs(folders, LEADING_WORDS):
        # Only a class of several words explains why some names begin with more words than others.
        if len(word_counts) > 1:
            return [LEADING_WORDS]
        if len(labels) > 1:
            labels.append(LEADING_WORDS)
    return labels or (fields if allow_counter else [])


def _stem(file: Path) -> str:
    return COPY_NUMBER.sub("", Path(file.name.removesuffix(".gz")).stem)


def _recurs(folders: Mapping[Path, str], field: int) -> bool:
    folders_by_value = defaultdict(set)
    for file, folder in folders.items():
        folders_by_value[read_field(file, field)].add(folder)
    if None in folders_by_value:
        return False
    folder_count = len(set(folders.values()))
    shared = [own for own in folders_by_value.values() if len(own) > folder_count / 2]
    has_few_values = 2 <= len(folders_by_value) <= min(_MAX_VALUES, 0.6 * len(folders))
    return has_few_values and len(shared) > len(folders_by_value) / 2
