"""Finding each recording's class and split from its path, where every recording is one file.

The class comes from a folder, as in train/yes/a.wav, or from a file name in the style of the Free
Spoken Digit Dataset (FSDD), as in 7_anna_12.wav.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from .file_names import ParsedName, Split, parse_name
from .layout_types import DataPart

Folders = tuple[str, ...]  # the names of the folders above a file, the outermost first

_FSDD_NAME = re.compile(r"(?P<label>[0-9]+|.+)_(?P<speaker>.+)_(?P<index>[0-9]+)( ?\([0-9]+\))?")
_FSDD_TEST_COUNT = 5  # FSDD tests on each speaker's first five recordings of each digit


class _Recording(NamedTuple):
    path: Path
    split: Split | None  # None if the recording is left out
    folders: Folders  # those below the split's folder, so that the first may be the class


def label_recordings(root: Path, files: list[Path]) -> list[DataPart]:
    """Return a part for each file, whose stem is its class. One without a split is left out."""
    if not files:
        return []
    recordings = _assign_splits(root, files)
    used = [recording for recording in recordings if recording.split]
    splits = {recording.path: recording.split for recording in used}
    is_unsplit = "all" in splits.values()

    if all(_is_labelled_by_name(recording) for recording in used):
        classes, is_test = _parse_fsdd_names(list(splits))
        # FSDD's rule applies only if it gives a test set that is at most half of the data.
        if is_unsplit and 0 < sum(is_test.values()) <= len(used) / 2:
            splits = {path: "test" if is_test[path] else "train" for path in splits}
    else:
        classes = {path: folders[0] for path, _, folders in used if folders}
        if not classes and is_unsplit and files[0].parent != root:  # one folder, and so one class
            classes = dict.fromkeys(splits, files[0].parent.name)
        unlabelled = [path for path in splits if path not in classes]
        if unlabelled:
            raise _no_label_error(unlabelled)
    return [
        DataPart(file, ParsedName(splits.get(file), None, classes.get(file, ""))) for file in files
    ]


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


def _is_labelled_by_name(recording: _Recording) -> bool:
    """True for an FSDD name, unless it is in a folder other than that of its label or speaker.

    In dog/20240101_1200_1.wav, the name is a date, and the folder is the class.
    """
    match = _FSDD_NAME.fullmatch(recording.path.stem)
    if match is None:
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
        f"{example} has no label; give each class a folder, or name every file as "
        "label_speaker_number, such as 7_anna_12.wav"
    )
