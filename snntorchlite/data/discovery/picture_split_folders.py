"""Working out which folders of a data set of picture files are its splits and which its classes."""

from pathlib import Path

from ...errors import InputError
from ..file_listing import is_picture
from ..formats.class_folders import list_class_folders
from .file_names import ParsedName, parse_name
from .file_selection import ambiguity_error
from .layout_types import DataLayout, DataPart


def find_picture_parts(folder: Path) -> list[DataPart]:
    """Return a part for each split's folder, or one for all data, or none if there are no classes.

    A folder beside the splits gets a part without a split, so that the user can be told of it.
    """
    subfolders = list_class_folders(folder)
    named_as_splits = [path for path in subfolders if parse_name(path.name).split]
    others = [path for path in subfolders if path not in named_as_splits]
    if _are_splits(named_as_splits, others):
        return [
            DataPart(_find_class_root(path) or path, parse_name(path.name)) for path in subfolders
        ]

    with_splits = [path for path in subfolders if _holds_several_splits(path)]
    if len(with_splits) == 1:
        return find_picture_parts(with_splits[0])
    if len(named_as_splits) > 1 and not others:
        return []  # these splits have no class folders, so their labels may be in a table
    if len(subfolders) == 1:  # unzipping often wraps a data set in one more folder
        nested = find_picture_parts(subfolders[0])
        if nested:
            return nested
    return [DataPart(folder, ParsedName("all", None, ""))] if subfolders else []


def has_one_class_only(parts: list[DataPart]) -> bool:
    return len(parts) == 1 and len(list_class_folders(parts[0].path)) == 1


def select_picture_splits(
    parts: list[DataPart], set_name: str | None, location: Path
) -> DataLayout:
    """Keep one folder for each split, and add a remark for each folder that is left out."""
    if set_name:
        raise InputError(f"there is no {location / set_name}; point --data at a folder that exists")
    labelled = [part for part in parts if _find_class_root(part.path)]
    selected = []
    for split in dict.fromkeys(part.name.split for part in parts if part.name.split):
        matches = [part for part in labelled if part.name.split == split]
        # Prefer a folder that is named only for its split: trainingSet, not trainingSample.
        matches = [part for part in matches if not part.name.stem] or matches
        if len(matches) > 1:
            raise ambiguity_error(matches[0].path, matches[1].path)
        selected += matches
    if not selected:
        raise InputError(
            f"the pictures in {location} have no labels; put them in a folder for each class"
        )

    remarks = []
    for part in parts:
        if part not in selected:
            reason = "it is not a split" if part in labelled else "it has no folder for each class"
            remarks.append(f"{part.path.name} is left out: {reason}")
    if selected[0].name.split == "all":
        folders = list_class_folders(selected[0].path)
        if _may_be_unrecognised_splits(folders):
            names = " and ".join(folder.name for folder in folders)
            remarks.append(
                f"{names} are taken as classes; if they are splits, name them train, val or test"
            )
    return DataLayout("pictures", selected, tuple(remarks))


def _are_splits(named_as_splits: list[Path], others: list[Path]) -> bool:
    """Decide whether folders with names such as "train" are splits, given the ones beside them."""
    labelled = [path for path in named_as_splits if _find_class_root(path)]
    if not labelled:
        return False
    first = labelled[0]
    if _subfolder_names(first) & {path.name for path in others}:
        raise InputError(f"{first.parent} has both classes and {first.name}; move them into train")
    if len(named_as_splits) > 1:
        return True
    # Beside car/ and ship/, train/ is a class if they have subfolders too, or if it has pictures.
    if sum(bool(list_class_folders(path)) for path in others) > 1:
        return False
    return len(others) < 2 or not _has_loose_pictures(first)


def _find_class_root(folder: Path) -> Path | None:
    """Return the folder that holds a split's class folders, or None if it has none.

    That is the split's own folder, or one inside it as in train/train/ or train/images/.
    """
    subfolders = list_class_folders(folder)
    if len(subfolders) == 1:
        name = parse_name(subfolders[0].name)
        if name.split or name.role:
            return _find_class_root(subfolders[0])
    return folder if subfolders else None


def _holds_several_splits(folder: Path) -> bool:
    subfolders = list_class_folders(folder)
    splits = [path for path in subfolders if parse_name(path.name).split and _find_class_root(path)]
    return len(splits) > 1


def _may_be_unrecognised_splits(folders: list[Path]) -> bool:
    """True if a few folders all hold the same, larger set of subfolders, and no pictures."""
    if not folders or any(_has_loose_pictures(folder) for folder in folders):
        return False
    first, *others = [_subfolder_names(folder) for folder in folders]
    return len(first) > len(folders) and all(names == first for names in others)


def _has_loose_pictures(folder: Path) -> bool:
    """True if there are pictures directly in the folder."""
    return any(is_picture(path) for path in folder.iterdir())


def _subfolder_names(folder: Path) -> set[str]:
    return {path.name for path in list_class_folders(folder)}
