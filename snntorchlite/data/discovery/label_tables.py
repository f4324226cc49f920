"""Finding a table of file names and labels beside the recordings, as ESC-50 has one."""

import re
import unicodedata
from collections import Counter
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ...errors import InputError
from ..formats.file_checks import format_suffix
from ..formats.number_spelling import format_number, parse_number
from ..formats.text_rows import SAMPLE_ROWS, TABLE_SUFFIXES, read_rows
from ..reading_options import Reading
from ..series.column_roles import LABEL_HEADING, find_column, missing_column_error
from .file_names import ParsedName, Split, parse_name
from .layout_types import DataLayout, DataPart

_FILE_HEADING = re.compile(r".*(file|name|path|recording|clip|id).*")
_SPLIT_HEADINGS = ("split", "set", "subset", "partition")
_MAX_TABLES_IN_FOLDER = 8  # a folder with more holds recordings
_MAX_CANDIDATES = 30


class _Entry(NamedTuple):
    label: str
    split: Split | None
    fold: str


class _FileIndex:
    """Finds a file by any end of its path, with or without its suffix."""

    def __init__(self, root: Path, files: list[Path]) -> None:
        self.files: dict[tuple[str, ...], Path | None] = {}  # None where several files match
        for file in files:
            *folders, _ = _fold(file.relative_to(root).as_posix()).split("/")
            for name in {_fold(file.name), _fold(file.stem)}:
                for start in range(len(folders) + 1):
                    key = (*folders[start:], name)
                    self.files[key] = None if key in self.files else file

    def find(self, cell: str) -> Path | None:
        parts = PurePosixPath(_fold(cell.strip()).replace("\\", "/")).parts
        matches = (self.files.get(parts[start:]) for start in range(len(parts)))
        return next(filter(None, matches), None)


def _fold(name: str) -> str:
    """File systems differ in letter case, and in how they store accents."""
    return unicodedata.normalize("NFC", name).lower()


def label_by_table(
    root: Path, recordings: list[Path], files: list[Path], reading: Reading
) -> DataLayout | None:
    """Label the `recordings` by the tables among `files` that list them, if there are any."""
    index = _FileIndex(root, recordings)
    entries: dict[Path, _Entry] = {}
    tables = []
    for table in _list_candidates(files):
        listed = _read_entries(table, index, reading)
        if listed:
            tables.append(table)
            entries |= listed
    if not entries:
        return None

    remarks = [f"labels from {' and '.join(table.name for table in tables)}"]
    unlisted = [file for file in recordings if file not in entries and file not in tables]
    if unlisted:
        remarks.append(
            f"{len(unlisted):,} files without one are left out, as {unlisted[0].name} is"
        )
    splits = _assign_splits(root, entries, remarks)
    parts = [
        DataPart(file, ParsedName(splits[file], None, entries[file].label))
        for file in recordings
        if file in entries and splits[file]
    ]
    return DataLayout("recordings", parts, tuple(remarks))


def _list_candidates(files: list[Path]) -> list[Path]:
    """The tables that stand alone in their folder, or whose name suggests labels."""
    tables = [file for file in files if format_suffix(file) in TABLE_SUFFIXES]
    counts = Counter(table.parent for table in tables)
    named = [table for table in tables if re.search("label|meta|annot|index", table.name.lower())]
    alone = [table for table in tables if counts[table.parent] <= _MAX_TABLES_IN_FOLDER]
    unnumbered = [table for table in tables if not re.search(r"\d", table.stem)]
    return list(dict.fromkeys([*named[:_MAX_CANDIDATES], *alone, *unnumbered]))[
        : 2 * _MAX_CANDIDATES
    ]


def _read_entries(table: Path, index: _FileIndex, reading: Reading) -> dict[Path, _Entry]:
    """The labels of the files that a table lists. It is empty if this is another kind of table."""
    try:
        rows = (cells for _, cells in read_rows(table)[0])
        top = list(islice(rows, SAMPLE_ROWS))
    except InputError:
        return {}
    if _find_file_column(top, index) is None and not _has_file_names(top[-1:]):
        return {}  # a long recording need not be read to its end
    top += rows
    found = _find_file_column(top, index)
    if found is None:
        return {}
    file_column, start = found
    headings = _find_headings(top[:start], len(top[start]))
    label_column = _find_label_column(headings, top[start], file_column, reading, table)
    if label_column is None:
        return {}
    lowered = [heading.lower() for heading in headings]

    entries = {}
    for row in top[start:]:
        cells = dict(enumerate(cell.strip() for cell in row))
        file = index.find(cells.get(file_column, ""))
        label = _spell(cells.get(label_column, ""))
        if file and label and file != table:  # a recording may have a column with its own name
            named = dict(zip(lowered, cells.values(), strict=False))
            split_name = next(
                (named[name] for name in _SPLIT_HEADINGS if name in named), table.name
            )
            entries[file] = _Entry(label, parse_name(split_name).split, named.get("fold", ""))
    return entries


def _find_file_column(rows: list[list[str]], index: _FileIndex) -> tuple[int, int] | None:
    """The column that names the most files, and the first row in which it names one."""
    hits = [
        (column, number)
        for number, row in enumerate(rows)
        for column, cell in enumerate(row[:8])
        if index.find(cell)
    ]
    for column, _ in Counter(column for column, _ in hits).most_common():
        start = min(number for own, number in hits if own == column)
        # A recording's own numbers may happen to be the names of files, such as 1.csv.
        is_number = parse_number(rows[start][column]) is not None
        headings = _find_headings(rows[:start], len(rows[start]))
        if not is_number or _FILE_HEADING.fullmatch(headings[column].lower()):
            return column, start
    return None


def _has_file_names(rows: list[list[str]]) -> bool:
    return any(re.search(r"\.[a-zA-Z]\w{1,5}$", cell) for row in rows for cell in row)


def _find_headings(rows_above: list[list[str]], width: int) -> list[str]:
    """The first full row that names no file, since the table may list files that are absent."""
    for row in rows_above:
        if len(row) >= width and not _has_file_names([row]):
            return [cell.strip() for cell in row]
    return [""] * width


def _find_label_column(
    headings: list[str], row: list[str], file_column: int, reading: Reading, table: Path
) -> int | None:
    if reading.label_column is not None:
        column = find_column(headings, reading.label_column)
        if column is None:
            raise missing_column_error(headings, reading.label_column, table)
        return column
    named = [
        i for i, name in enumerate(headings[: len(row)]) if LABEL_HEADING.fullmatch(name.lower())
    ]
    if named:  # Names say more than numbers, where a table has both.
        return max(named, key=lambda column: parse_number(row[column]) is None)
    if reading.labels_from != "table" or len(row) < 2:
        return None
    if len(row) > 2:
        raise InputError(
            f"{table} lists the files, but no column is headed `label`; name the column of labels "
            "with --set label_column=NAME"
        )
    return 1 - file_column


def _spell(label: str) -> str:
    number = parse_number(label) if label[-1:].isdecimal() else None
    return label if number is None else format_number(number)


def _assign_splits(
    root: Path, entries: dict[Path, _Entry], remarks: list[str]
) -> dict[Path, Split | None]:
    """Go by the tables, by the recordings' folders or by the folds, whichever comes first."""
    splits: dict[Path, Split | None] = {}
    for file, entry in entries.items():
        by_folder = (parse_name(folder).split for folder in file.relative_to(root).parts[:-1])
        splits[file] = entry.split or next(filter(None, by_folder), None)
    if any(splits.values()):
        return {file: split or "train" for file, split in splits.items()}
    folds = sorted({entry.fold for entry in entries.values()}, key=lambda fold: (len(fold), fold))
    classes = {entry.label for entry in entries.values()}
    if classes == {entry.label for entry in entries.values() if entry.fold != folds[-1]}:
        # Clips of one source share a fold, so a random split would give too high an accuracy.
        remarks.append(f"fold {folds[-1]} is the test set")
        return {file: "test" if own.fold == folds[-1] else "train" for file, own in entries.items()}
    return dict.fromkeys(entries, "all")
