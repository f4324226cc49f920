"""A file for each recording: which class and split its path puts it in."""

import re
from pathlib import Path

from ...errors import InputError
from .file_names import Name, Split, parsed
from .layouts import Part

_FSDD_NAME = re.compile(r"(?P<label>[0-9]+|.+)_(?P<speaker>.+)_(?P<index>[0-9]+)( ?\([0-9]+\))?")
_FSDD_TEST = 5  # each speaker's first recordings of each digit


def recordings_among(folder: Path, files: list[Path]) -> list[Part]:
    """A part's stem is its class. One with no split is left out."""
    splits, above = _splits([file.relative_to(folder).parts[:-1] for file in files])
    used = [number for number, split in enumerate(splits) if split]
    names = {number: _FSDD_NAME.fullmatch(files[number].stem) for number in used}
    if files and _say_the_label([(names[number], above[number]) for number in used]):
        found = {number: name for number, name in names.items() if name}
        classes = {number: name["label"] for number, name in found.items()}
        is_test = {number: int(name["index"]) < _FSDD_TEST for number, name in found.items()}
        if "all" in splits and 0 < sum(is_test.values()) <= len(found) / 2:
            splits = ["test" if is_test[number] else "train" for number in used]
    else:
        classes = {number: above[number][0] for number in used if above[number]}
        if not classes and "all" in splits and files[0].parent != folder:  # the only class
            classes = dict.fromkeys(used, files[0].parent.name)
    if loose := [number for number in used if number not in classes]:
        odd = files[min(loose, key=lambda number: names[number] is not None)]
        raise InputError(
            f"{odd} has no label; give each class a folder, or name every file as "
            "label_speaker_number, such as 7_anna_12.wav"
        )
    return [
        Part(file, Name(split, None, classes.get(number, "")))
        for number, (file, split) in enumerate(zip(files, splits, strict=True))
    ]


def _splits(above: list[tuple[str, ...]]) -> tuple[list[Split | None], list[tuple[str, ...]]]:
    """Each file's split, and its folders from there down. Those that all share say nothing."""
    above = _without_shared(above)
    named = {folders[0]: parsed(folders[0]).split for folders in above if folders}
    is_nested = any(named[folders[0]] for folders in above if len(folders) > 1)
    # Beside car/ and ship/, a train/ that holds files is a class.
    if not (named and (is_nested or all(named.values()) or sum(map(bool, named.values())) > 1)):
        return ["all"] * len(above), above
    splits = [named[folders[0]] if folders else None for folders in above]
    below = [folders[1:] for folders in above]
    for split in set(splits) - {None}:
        own = [number for number, found in enumerate(splits) if found == split]
        # A split of one class keeps that folder.
        shorter = _without_shared([below[number][:-1] for number in own])
        for number, folders in zip(own, shorter, strict=True):
            below[number] = folders + below[number][-1:]
    is_labelled = {split for split, folders in zip(splits, below, strict=True) if folders}
    return [s if s in is_labelled or not is_labelled else None for s in splits], below


def _without_shared(above: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    while above and all(above) and len({folders[0] for folders in above}) == 1:
        above = [folders[1:] for folders in above]
    return above


def _say_the_label(files: list[tuple[re.Match[str] | None, tuple[str, ...]]]) -> bool:
    """Not in a class's folder, where 20240101_1200_1.wav is a date; but in a speaker's."""
    return all(
        name and (not folders or folders[0] in (name["label"], name["speaker"]))
        for name, folders in files
    )
