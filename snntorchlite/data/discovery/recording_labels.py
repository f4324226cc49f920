"""Finding each recording's class and split, where every recording is one file.

The class comes from a table that lists the files, from a folder as in train/yes/a.wav, or from the
file's name, as in the Free Spoken Digit Dataset's (FSDD's) 7_anna_12.wav.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..reading_options import Reading
from .file_names import ParsedName, Split, parse_name
from .label_sources import Folders, LabelSource, choose_label_source
from .label_tables import label_by_table
from .layout_types import DataLayout, DataPart
from .split_lists import NOISE_FOLDER, apply_split_lists

_FSDD_NAME = re.compile(r"(?P<label>[0-9]+|.+)_(?P<speaker>.+)_(?P<index>[0-9]+)_?( ?\([0-9]+\))?")
_FSDD_TEST_COUNT = 5  # FSDD tests on each speaker's first five recordings of each digit


class _Recording(NamedTuple):
    path: Path
    split: Split | None  # None if the recording is left out
    folders: Folders  # those below the split's folder, so that the first may be the class


def label_recordings(
    root: Path, recordings: list[Path], files: list[Path], reading: Reading
) -> DataLayout:
    """Return a part for each recording that is used, whose stem is its class.

    `files` are all the files below `root`, among which may be tables of labels or lists of splits.
    """
    if reading.paths_only:
        return _label_by_path(root, recordings, reading)
    words = [file for file in recordings if NOISE_FOLDER not in file.relative_to(root).parts]
    layout = _label_by_table_or_path(root, words or recordings, files, reading)
    if 0 < len(words) < len(recordings):
        layout = layout._replace(remarks=(*layout.remarks, f"{NOISE_FOLDER} is left out"))
    return apply_split_lists(layout, files)


def has_class_folders(root: Path, files: list[Path]) -> bool:
    """Whether the files are in several folders, besides those of the splits."""
    recordings = _assign_splits(root, files)
    return len({recording.folders[0] for recording in recordings if recording.folders}) > 1


def _label_by_table_or_path(
    root: Path, recordings: list[Path], files: list[Path], reading: Reading
) -> DataLayout:
    may_use_table = reading.labels_from in ("table", "auto") and reading.name_field is None
    if may_use_table and not has_class_folders(root, recordings):
        # Without folders, a table's second column is the label under any heading.
        layout = label_by_table(root, recordings, files, reading._replace(labels_from="table"))
    else:
        layout = label_by_table(root, recordings, files, reading) if may_use_table else None
    if layout is None and reading.labels_from == "table":
        raise InputError(f"{root} has no table that lists the recordings' files; add one")
    return layout or _label_by_path(root, recordings, reading)


def _label_by_path(root: Path, files: list[Path], reading: Reading) -> DataLayout:
    recordings = _assign_splits(root, files)
    used = [recording for recording in recordings if recording.split]
    splits = {recording.path: recording.split for recording in used}
    is_unsplit = "all" in splits.values()

    chosen_field = None
    may_be_fsdd = reading.labels_from in ("auto", "name") and reading.name_field is None
    if may_be_fsdd and all(_has_fsdd_name(recording, reading) for recording in used):
        classes, is_test = _parse_fsdd_names(list(splits))
        source = LabelSource("name_field", 1, classes)
        # FSDD's rule applies only if it gives a test set that is at most half of the data.
        if is_unsplit and 0 < sum(is_test.values()) <= len(used) / 2:
            splits = {path: "test" if is_test[path] else "train" for path in splits}
    else:
        source = _find_label_source(root, used, reading)
        if source.key == "name_field":  # other files might suggest another field
            chosen_field = int(source.value)

    remarks = [f"labels from {source.describe()}"]
    unused = [recording.path for recording in recordings if not recording.split]
    if unused:
        remarks.append(f"{unused[0].parent.name} is left out: it is no split with labels")
    parts = [
        DataPart(path, ParsedName(splits[path], None, source.classes[path])) for path in splits
    ]
    return DataLayout("recordings", parts, tuple(remarks), chosen_field)


def _find_label_source(root: Path, used: list[_Recording], reading: Reading) -> LabelSource:
    folders = {path: own for path, _, own in used}
    if reading.paths_only:
        reading = reading._replace(labels_from="folder")
    for_training = {own[:1] for _, split, own in used if split == "train"}
    for_testing = {own[:1] for _, split, own in used if split != "train"}
    share_folders = not for_training or not for_testing or bool(for_training & for_testing)

    folder = used[0].path.resolve().parent.name
    is_one_folder = not any(folders.values()) and used[0].split == "all"
    one_class = LabelSource("labels_from", "folder", dict.fromkeys(folders, folder))
    is_subfolder = is_one_folder and used[0].path.parent != root
    if is_one_folder and folder in (reading.class_names or ()):
        return one_class
    if is_subfolder and reading.labels_from == "folder":
        return one_class
    source = choose_label_source(folders, share_folders, reading)
    if source is None and not is_subfolder:
        raise _no_label_error([path for path in folders if not folders[path]] or list(folders))
    return source or one_class


def _assign_splits(root: Path, files: list[Path]) -> list[_Recording]:
    paths = _drop_common_folders([file.relative_to(root).parts[:-1] for file in files])
    top_folders = {folders[0] for folders in paths if folders}
    split_by_folder = {folder: parse_name(folder).split for folder in top_folders}
    if not _top_folders_are_splits(paths, split_by_folder):
        return [
            _Recording(file, "all", folders) for file, folders in zip(files, paths, strict=True)
        ]

    by_split: dict[Split | None, dict[Path, Folders]] = {}
    for file, folders in zip(files, paths, strict=True):
        split = split_by_folder[folders[0]] if folders else None
        by_split.setdefault(split, {})[file] = folders[1:]
    # A split without class folders is left out, unless no split has any.
    with_classes = {split for split, members in by_split.items() if any(members.values())}

    recordings = {}
    for split, members in by_split.items():
        is_left_out = bool(with_classes) and split not in with_classes
        # The innermost folder is never dropped, because a split may have only one class.
        outer = _drop_common_folders([folders[:-1] for folders in members.values()])
        for (file, folders), outer_folders in zip(members.items(), outer, strict=True):
            remaining = outer_folders + folders[-1:]
            recordings[file] = _Recording(file, None if is_left_out else split, remaining)
    return [recordings[file] for file in files]


def _top_folders_are_splits(paths: list[Folders], split_by_folder: dict[str, Split | None]) -> bool:
    """Beside car/ and ship/, a train/ that holds only files is a class, and not a split."""
    split_count = sum(split is not None for split in split_by_folder.values())
    if split_count == 0:
        return False
    if split_count > 1 or split_count == len(split_by_folder):
        return True
    return any(len(folders) > 1 and split_by_folder[folders[0]] for folders in paths)


def _drop_common_folders(paths: list[Folders]) -> list[Folders]:
    """Remove the outer folders that all files share, since they tell no file from another."""
    while all(paths) and len({folders[0] for folders in paths}) == 1:
        paths = [folders[1:] for folders in paths]
    return paths


def _has_fsdd_name(recording: _Recording, reading: Reading) -> bool:
    """True for an FSDD name, unless it is in a folder other than that of its label or speaker.

    In dog/20240101_1200_1.wav, the name is a date, and the folder is the class.
    """
    match = _FSDD_NAME.fullmatch(recording.path.stem)
    if match is None or (reading.paths_only and recording.path.stem.endswith("_")):
        return False
    return not recording.folders or recording.folders[0] in (match["label"], match["speaker"])


def _parse_fsdd_names(files: list[Path]) -> tuple[dict[Path, str], dict[Path, bool]]:
    """Return each file's class, and whether FSDD's rule puts it in the test set."""
    classes = {}
    is_test = {}
    for file in files:
        match = _FSDD_NAME.fullmatch(file.stem)
        assert match is not None
        classes[file] = match["label"]
        is_test[file] = int(match["index"]) < _FSDD_TEST_COUNT
    return classes, is_test


def _no_label_error(unlabelled: list[Path]) -> InputError:
    # If most files have FSDD names, one that does not is the cause.
    misnamed = [file for file in unlabelled if not _FSDD_NAME.fullmatch(file.stem)]
    example = misnamed[0] if misnamed else unlabelled[0]
    return InputError(
        f"{example} has no label; give each class a folder, start every file's name with its "
        "label as in 7_anna_12.wav, or add a CSV file with the columns `file` and `label`"
    )
