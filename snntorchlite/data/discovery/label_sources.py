"""Choosing which part of a recording's path is its class.

In anna/yes_3.wav, the class may be the folder "anna" or the field "yes", and only the other files
can tell which. Where they cannot, a warning names each possibility and the key that chooses it.
"""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, list_names
from ..formats.file_checks import format_suffix
from ..formats.text_rows import TABLE_SUFFIXES
from ..reading_options import Reading
from .name_fields import LEADING_WORDS, find_label_fields, read_field, split_name

Folders = tuple[str, ...]  # the names of the folders above a file, the outermost first

_PERSON_OR_SESSION = re.compile(
    r"(speaker|spk|subject|subj|sub|user|actor|person|participant|patient|session|fold)"
    r"[ _-]?(\d+|[a-z])|[sp]\d\d+",
    re.IGNORECASE,
)
_NUMBERED_TRIAL = re.compile(r"(\D+)[_ -]\d+")
_MAX_LISTED = 3


class LabelSource(NamedTuple):
    """One way to read the classes from the paths."""

    key: str  # of a recipe's [reading] table, which chooses this way
    value: str | int
    classes: dict[Path, str]

    def describe(self) -> str:
        if self.key == "labels_from":
            return f"the {self.value}s' names"
        if self.value == LEADING_WORDS:
            return "the first words of the files' names"
        return f"part {self.value} of the files' names"

    def list_classes(self) -> str:
        return list_names(sorted(set(self.classes.values())), _MAX_LISTED)

    @property
    def names_people(self) -> bool:
        return all(map(_PERSON_OR_SESSION.fullmatch, set(self.classes.values())))


def choose_label_source(
    folders: Mapping[Path, Folders], splits_share_folders: bool, reading: Reading
) -> LabelSource | None:
    """Return the source of the classes, or None if the paths have none."""
    if declared := _declared_source(folders, reading):
        return declared
    by_folder = _from_folders(folders, level=0)
    if any(folders.values()) and not by_folder:  # some files lie outside the class folders
        return None

    are_people = by_folder is not None and by_folder.names_people
    distrusts_folders = are_people or not splits_share_folders or reading.labels_from == "name"
    others = _list_other_sources(folders, allow_counter=distrusts_folders and bool(by_folder))
    if by_folder is None or reading.labels_from == "name":
        sources = others or _from_whole_names(folders)
    elif not splits_share_folders:
        sources = others or [by_folder]
    else:
        sources = [*others, by_folder] if are_people else [by_folder, *others]

    for source in [*sources, by_folder] if reading.class_names else []:
        if source and _fits_model(source, reading):
            return source
    if sources:
        _warn_if_doubtful(sources)
    return next(iter(sources), None)


def _declared_source(folders: Mapping[Path, Folders], reading: Reading) -> LabelSource | None:
    """The source that the recipe names. A trained model may also be given another layout."""
    if reading.name_field is not None:
        source = _from_field(folders, reading.name_field)
        has_fields = all(len(split_name(file)) > 1 for file in folders)
        if reading.shape is not None:
            return source if source and has_fields and _fits_model(source, reading) else None
        if source is None:
            raise InputError(f"some files' names have no part {reading.name_field}; set another")
        return source
    if reading.labels_from in ("folder", "subfolder"):
        return _from_folders(folders, level=int(reading.labels_from == "subfolder"))
    return None


def _fits_model(source: LabelSource, reading: Reading) -> bool:
    names = set(source.classes.values())
    return (
        names <= set(reading.class_names) if reading.class_names else all(map(str.isdecimal, names))
    )


def _from_folders(folders: Mapping[Path, Folders], level: int) -> LabelSource | None:
    if any(len(own) <= level for own in folders.values()):
        return None
    classes = {file: own[level] for file, own in folders.items()}
    return LabelSource("labels_from", "subfolder" if level else "folder", classes)


def _from_field(folders: Mapping[Path, Folders], field: int) -> LabelSource | None:
    classes = {file: name for file in folders if (name := read_field(file, field))}
    return LabelSource("name_field", field, classes) if len(classes) == len(folders) else None


def _from_whole_names(folders: Mapping[Path, Folders]) -> list[LabelSource]:
    """A table such as walking.csv may be the only recording of its class."""
    source = _from_field(folders, LEADING_WORDS)
    are_tables = all(format_suffix(file) in TABLE_SUFFIXES for file in folders)
    return [source] if source and are_tables and len(set(source.classes.values())) > 1 else []


def _list_other_sources(folders: Mapping[Path, Folders], allow_counter: bool) -> list[LabelSource]:
    """The subfolders and the fields whose values recur in the folders, unless they are people."""
    outer = {file: own[0] if own else "" for file, own in folders.items()}
    sources = [_from_field(folders, field) for field in find_label_fields(outer, allow_counter)]
    if by_subfolder := _from_folders(folders, level=1):
        names = set(by_subfolder.classes.values())
        pairs = {own[:2] for own in folders.values()}
        are_numbers = all(map(str.isdecimal, names)) and not allow_counter
        if 1 < len(names) < len(pairs) and not are_numbers:
            sources.insert(0, by_subfolder)
    return [source for source in sources if source and not source.names_people]


def _warn_if_doubtful(sources: list[LabelSource]) -> None:
    chosen, *others = sources
    advice = [
        f"for {other.list_classes()}, add --set {other.key}={other.value}"
        for other in others[:_MAX_LISTED]
    ]
    trials = [_NUMBERED_TRIAL.fullmatch(name) for name in set(chosen.classes.values())]
    are_trials = all(trials) and 1 < len({trial[1] for trial in trials if trial}) < len(trials)
    if chosen.names_people or are_trials:
        advice.append("if those are people or trials, give each class one folder")
    if advice:
        taken = f"the classes ({chosen.list_classes()}) are taken from {chosen.describe()}"
        warnings.warn("; ".join([taken, *advice]), stacklevel=2)
