"""Choosing between a recording's folder and a part of its file's name, as the source of its class.

The fields of a name are separated by underscores, hyphens, points or spaces. In anna/yes_3.wav,
the class may be the folder "anna" or the field "yes", and only the other files can tell which.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from ...errors import InputError
from ..formats.file_checks import format_suffix
from ..formats.text_rows import TABLE_SUFFIXES
from ..reading_options import Reading

Classes = dict[Path, str]

_PERSON_OR_SESSION = re.compile(
    r"(speaker|spk|subject|subj|sub|user|actor|person|participant|patient|session|fold)"
    r"[ _-]?\w{0,4}|[sp]\d\d+",
    re.IGNORECASE,
)
_COPY_NUMBER = re.compile(r" ?\(\d+\)")
_MAX_LISTED = 3


def choose_classes(
    folders: Mapping[Path, str | None], splits_share_folders: bool, reading: Reading
) -> Classes | None:
    """Return each file's class, or None if neither the folders nor the names give any.

    `folders` has the name of each file's folder, or None for a file that has no folder of its own.
    """
    files = list(folders)
    by_folder = {file: folder for file, folder in folders.items() if folder is not None}
    has_folders = len(by_folder) == len(files)
    if reading.name_field:
        return _classes_from_field(files, reading.name_field)
    if reading.labels_from == "folder" or (by_folder and not has_folders):
        return by_folder if has_folders else None

    are_people = has_folders and all(map(_PERSON_OR_SESSION.fullmatch, set(by_folder.values())))
    prefers_names = reading.labels_from == "name" or not has_folders or not splits_share_folders
    fields = _find_label_fields(
        folders, allow_counter=has_folders and (prefers_names or are_people)
    )
    if reading.class_names:  # a model knows its classes
        for classes in (by_folder, *(_classes_from_field(files, field) for field in fields)):
            if classes and set(classes.values()) <= set(reading.class_names):
                return classes
    if not fields:
        if reading.labels_from == "name" or not has_folders:
            return _classes_from_whole_names(files)
        if are_people:
            _warn(by_folder, "the folders", "if those are people or sessions, give each class one")
        return by_folder

    by_name = _classes_from_field(files, fields[0])
    if not (prefers_names or are_people):
        option = f"--set name_field={fields[0]}"
        _warn(by_folder, "the folders", f"for {_list(by_name)} from the names, add {option}")
        return by_folder
    if len(fields) > 1:
        other = _list(_classes_from_field(files, fields[1]))
        _warn(by_name, "the files' names", f"for {other}, add --set name_field={fields[1]}")
    elif are_people and splits_share_folders and reading.labels_from == "auto":
        _warn(by_name, "the files' names", f"for {_list(by_folder)}, add --set labels_from=folder")
    return by_name


def _split_name(file: Path) -> list[str]:
    stem = Path(file.name.removesuffix(".gz")).stem
    stem = _COPY_NUMBER.sub("", stem)
    return re.findall(r"[^\W\d_]+|\d+", stem) if stem.isalnum() else re.findall(r"[^\W_]+", stem)


def _classes_from_field(files: list[Path], field: int) -> Classes:
    """`field` is counted from 1."""
    names = {file: _split_name(file) for file in files}
    for file, fields in names.items():
        if len(fields) < field:
            raise InputError(f"the name of {file} has no field {field}; set a lower name_field")
    return {file: fields[field - 1] for file, fields in names.items()}


def _classes_from_whole_names(files: list[Path]) -> Classes | None:
    """A table such as walking.csv may be the only recording of its class."""
    names = {file: _split_name(file) for file in files}
    are_tables = all(format_suffix(file) in TABLE_SUFFIXES for file in files)
    if are_tables and all(fields and "".join(fields).isalpha() for fields in names.values()):
        return {file: "_".join(fields) for file, fields in names.items()}
    return None


def _find_label_fields(folders: Mapping[Path, str | None], allow_counter: bool) -> list[int]:
    """The fields that have a few values, which recur in the different folders.

    A number at the end of a name usually counts the takes, so it is only a last resort.
    """
    names = {file: _split_name(file) for file in folders}
    if any("nohash" in fields for fields in names.values()):  # Speech Commands names its speakers
        return []
    folder_count = len(set(folders.values()))
    labels: list[int] = []
    counters: list[int] = []
    for position in range(min(map(len, names.values()))):
        folders_by_value = defaultdict(set)
        for file, fields in names.items():
            folders_by_value[fields[position]].add(folders[file])
        shared = [value for value, own in folders_by_value.items() if len(own) > folder_count / 2]
        values_recur = 2 <= len(folders_by_value) <= len(names) * 0.6
        if values_recur and len(shared) > len(folders_by_value) / 2:
            is_last = all(len(fields) == position + 1 for fields in names.values())
            is_counter = is_last and all(map(str.isdecimal, folders_by_value))
            (counters if is_counter else labels).append(position + 1)
    return labels or (counters if allow_counter else [])


def _list(classes: Classes) -> str:
    names = sorted(set(classes.values()))
    return ", ".join(names[:_MAX_LISTED]) + (", ..." if len(names) > _MAX_LISTED else "")


def _warn(classes: Classes, source: str, advice: str) -> None:
    warnings.warn(f"the classes ({_list(classes)}) are taken from {source}; {advice}", stacklevel=2)
