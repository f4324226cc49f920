"""Working out which files in a folder make up a data set of sequences."""

import re
from collections import Counter
from pathlib import Path

from ...errors import InputError
from ..cameras.files import holds_events
from ..formats import array_files, sound
from ..formats.array_files import ARRAY_SUFFIXES
from ..formats.file_checks import format_suffix
from ..formats.heidelberg import HDF5_NAME
from ..formats.text_rows import TABLE_SUFFIXES
from ..reading_options import Reading
from ..series.archive_files import ARCHIVE_SUFFIXES
from ..series.tables import ARCHIVE_NAME, has_label_column
from .file_selection import select_data_set
from .label_tables import label_by_table
from .layout_detection import find_arrays, find_files_by_name, name_files
from .layout_types import DataLayout, DataPart
from .recording_labels import has_class_folders, label_recordings

SUPPORTED_LAYOUTS = (
    "a folder for each class with sound files, CSV files or an event camera's files; a table with "
    "a column of labels; the UCR archive's .ts, .tsv or .arff files; Spiking Heidelberg Digits' "
    "HDF5 files; or arrays x and y in an .npz or a .mat, at most three folders down"
)

# Files that are published beside the recordings, and the folders that hold such files.
_NOTE_NAMES = ("readme", "license.", "licence.", "requirements", "notes.", "annotation_")
_NOTE_FOLDERS = ("meta", "metadata")


def find_sequence_layout(
    reading: Reading, folder: Path, files: list[Path], set_name: str | None
) -> DataLayout | None:
    """Try each kind of file in turn, and return the layout of the first that makes a data set."""
    by_suffix: dict[str, list[Path]] = {}
    for file in files:
        is_in_note_folder = file.parent != folder and file.parent.name.lower() in _NOTE_FOLDERS
        if not is_in_note_folder and not file.name.lower().startswith(_NOTE_NAMES):
            by_suffix.setdefault(format_suffix(file), []).append(file)
    # Two files stand for all of their suffix, as notes come first or last.
    event_suffixes = [
        suffix
        for suffix, own in by_suffix.items()
        if reading.rows == "auto" and any(map(holds_events, {own[0], own[len(own) // 2]}))
    ]

    if spikes := find_files_by_name(folder, files, HDF5_NAME):
        return select_data_set("spikes", spikes, set_name, folder)
    arrays = [
        find_arrays(folder, files, key) for key in ARRAY_SUFFIXES if key not in event_suffixes
    ]
    for parts in arrays:
        if any(part.name.role == "labels" for part in parts):
            return select_data_set("arrays", parts, set_name, folder)
    if sounds := [file for file in files if file.suffix.lower() in sound.SUFFIXES]:
        return label_recordings(folder, sounds, files, reading)
    if event_suffixes:
        recordings = [file for key in event_suffixes for file in by_suffix[key]]
        # SpikingJelly keeps frames beside the events that it made them from.
        recordings = [file for file in recordings if file.suffix != ".npz" or holds_events(file)]
        return label_recordings(folder, _drop_loose_files(folder, recordings), files, reading)
    if archive := _find_archive_files(folder, by_suffix):
        return select_data_set("series", archive, set_name, folder)

    counts = Counter({key: len(by_suffix.get(key, [])) for key in TABLE_SUFFIXES + ARRAY_SUFFIXES})
    suffix, count = counts.most_common(1)[0]
    if not count:
        return None
    recordings = _drop_loose_files(folder, by_suffix[suffix])
    if suffix in TABLE_SUFFIXES:
        return _find_table_layout(folder, recordings, files, reading)
    if count > 2 and (not any(arrays) or has_class_folders(folder, recordings)):
        return label_recordings(folder, recordings, files, reading)
    if any(arrays):  # reading these names the array that is missing
        return select_data_set("arrays", next(filter(None, arrays)), set_name, folder)
    raise array_files.unnamed_arrays_error(recordings[0])


def _find_archive_files(folder: Path, by_suffix: dict[str, list[Path]]) -> list[DataPart]:
    """The UCR archive has each split in several formats, and each channel again in a file."""
    for suffix in (*ARCHIVE_SUFFIXES, *TABLE_SUFFIXES):
        files = by_suffix.get(suffix, [])
        if suffix in TABLE_SUFFIXES:
            files = [file for file in files if ARCHIVE_NAME.search(file.name)]
        if files:
            return name_files(folder, [f for f in files if "Dimension" not in f.name] or files)
    return []


def _drop_loose_files(folder: Path, files: list[Path]) -> list[Path]:
    """Beside the folders of the classes, a table is a note, and not a recording."""
    nested = [f for f in files if f.parent != folder or format_suffix(f) not in TABLE_SUFFIXES]
    return nested if len(nested) > len(files) / 2 else files


def _find_table_layout(
    folder: Path, tables: list[Path], files: list[Path], reading: Reading
) -> DataLayout:
    """Each table is either a recording of one class, or has its labels in a column."""
    names = [table.stem.lower() for table in tables]
    for table, name in zip(tables, names, strict=True):
        if re.fullmatch(r"y(_\w+)?", name) and f"x{name[1:]}" in names:
            raise InputError(
                f"{table} holds the labels in a separate file; join them to the table of values, "
                "or save both as the arrays x and y of an .npz file"
            )
    uses_paths = len(tables) > 1 and (
        reading.labels_from != "auto" or reading.name_field is not None
    )
    is_listed = len(tables) > 2 and label_by_table(folder, tables, files, reading) is not None
    if not uses_paths and not is_listed:
        may_guess = not has_class_folders(folder, tables)
        largest = max(tables, key=lambda table: table.stat().st_size)
        if len(tables) == 1 or has_label_column(largest, reading, may_guess):
            return DataLayout("series", _assign_splits(name_files(folder, tables)))
    return label_recordings(folder, tables, files, reading)


def _assign_splits(parts: list[DataPart]) -> list[DataPart]:
    """A split may have many tables. Names such as test1.csv are splits only beside a train.csv."""
    parts = [part for part in parts if "submission" not in part.name.stem] or parts
    if any(part.name.split == "train" for part in parts):
        return [part for part in parts if part.name.split]
    return [part._replace(name=part.name._replace(split="all")) for part in parts]
