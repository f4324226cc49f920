"""Selecting the files of one data set from all the files of a kind that a folder holds."""

import filecmp
from pathlib import Path

from ...errors import InputError
from .file_names import Role, Split, parse_name
from .layout_types import DataKind, DataLayout, DataPart


def select_data_set(
    kind: DataKind, parts: list[DataPart], set_name: str | None, location: Path
) -> DataLayout:
    """Keep the parts of one data set, and give each a split.

    Files with different stems count as one data set, unless two of them would be the same part of
    it. `set_name` picks a data set by its stem. `location` is the file or folder of the parts.
    """
    if kind == "table":
        _check_labels_are_not_separate(parts)
    if kind != "arrays":
        parts = [part._replace(name=part.name._replace(role=None)) for part in parts]
    if set_name is not None:
        named = _filter_by_name(parts, set_name, location)
        # An array that is alone in having this stem needs the others to make a data set.
        if kind != "arrays" or _is_whole_set(named):
            parts = named
    # Kaggle adds a sample_submission.csv to its data sets.
    parts = [part for part in parts if "submission" not in part.name.stem] or parts
    parts = _assign_splits(kind, parts)
    parts = _resolve_conflicts(parts, location)
    if kind == "table":
        _check_one_table_per_split(parts)
    return DataLayout(kind, parts)


def ambiguity_error(first: Path, second: Path) -> InputError:
    return InputError(f"both {first} and {second} could be the data; point --data at one")


def _check_labels_are_not_separate(tables: list[DataPart]) -> None:
    """Reject a pair such as X_train.csv and y_train.csv, unless a complete table is beside it."""
    roles = {table.name.role for table in tables}
    if "images" not in roles or "labels" not in roles:
        return
    labels_file = next(table.path for table in tables if table.name.role == "labels")
    split = parse_name(labels_file.name).split
    if all(table.name.role for table in tables if table.name.split == split):
        raise InputError(
            f"{labels_file} holds the labels in a separate file; join them to the pixels' table"
        )


def _filter_by_name(parts: list[DataPart], set_name: str, location: Path) -> list[DataPart]:
    """Keep the parts whose stem is this name or, failing that, contains its words."""
    stem = parse_name(set_name).stem
    matches = [part for part in parts if part.name.stem == stem]
    if not matches:
        matches = [part for part in parts if f"-{stem}-" in f"-{part.name.stem}-"]
    if not matches:
        raise InputError(
            f"{location} has no data set {set_name!r}; {_list_choices(parts, location)}"
        )
    return matches


def _assign_splits(kind: DataKind, parts: list[DataPart]) -> list[DataPart]:
    """Give a split to the parts whose names have none, or drop those parts."""
    with_split = [part for part in parts if part.name.split]
    has_training_split = any(part.name.split == "train" for part in parts)
    if with_split and (kind == "arrays" or has_training_split):
        return with_split
    # Beside mnist_test.csv, mnist.csv is the training split.
    default: Split = "train" if with_split else "all"
    return [
        part._replace(name=part.name._replace(split=part.name.split or default)) for part in parts
    ]


def _resolve_conflicts(parts: list[DataPart], location: Path) -> list[DataPart]:
    """If two stems claim the same split and role, keep the only stem that is a whole data set."""
    distinct_names = {part.name for part in parts}
    if len(distinct_names) == len(_splits_and_roles(parts)):
        return parts
    whole_sets = [group for group in _group_by_stem(parts).values() if _is_whole_set(group)]
    if len(whole_sets) != 1:
        raise InputError(f"{location} holds several data sets; {_list_choices(parts, location)}")
    return whole_sets[0]


def _check_one_table_per_split(tables: list[DataPart]) -> None:
    """Further tables of a split must be identical to the first one, or its compressed file."""
    for split in dict.fromkeys(table.name.split for table in tables):
        first, *others = [table.path for table in tables if table.name.split == split]
        for other in others:
            is_copy = other.with_suffix("") == first or filecmp.cmp(first, other, shallow=False)
            if not is_copy:
                raise ambiguity_error(first, other)


def _splits_and_roles(parts: list[DataPart]) -> set[tuple[Split | None, Role | None]]:
    return {(part.name.split, part.name.role) for part in parts}


def _is_whole_set(parts: list[DataPart]) -> bool:
    """True if the parts have several splits or roles, and so are more than a stray file."""
    return len(_splits_and_roles(parts)) > 1


def _group_by_stem(parts: list[DataPart]) -> dict[str, list[DataPart]]:
    groups: dict[str, list[DataPart]] = {}
    for part in parts:
        groups.setdefault(part.name.stem, []).append(part)
    return groups


def _list_choices(parts: list[DataPart], location: Path) -> str:
    """Return the end of an error message, with a value of --data for each data set."""
    choices = []
    for stem, group in sorted(_group_by_stem(parts).items()):
        choices.append(str(location / stem if stem else group[0].path))
    return f"point --data at one of {', '.join(choices)}"
