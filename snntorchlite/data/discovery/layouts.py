"""Working out what kind of data set lies at a path, and which file is which part of it."""

import filecmp
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from ...errors import InputError
from ..formats import npz
from ..formats.archive import is_zip
from ..formats.class_folders import class_folders
from ..photos.decoding import is_hidden, is_picture
from .file_names import Name, Role, Split, parsed

_DEEPEST = 3  # folders below the given one
_MOST_FOLDERS = 2000
_IDX_NAME = re.compile(r"(images|labels)[-_.]idx\d[-_.](ubyte|int)( ?\(\d+\))?(\.gz)?$", re.I)
_TABLE_NAME = re.compile(r"\.(csv|tsv)(\.gz)?$", re.I)
_OTHER_TABLE_NAME = re.compile(r"\.(train|test|txt|dat|data)(\.gz)?$", re.I)  # as USPS's zip.train

Kind = Literal["arrays", "table", "parquet", "pictures", "recordings", "spikes"]


class Part(NamedTuple):
    path: Path
    name: Name
    member: str | None = None  # an array in an .npz


class Source(NamedTuple):
    kind: Kind
    parts: list[Part]  # each with a split; only arrays have a role
    remarks: tuple[str, ...] = ()

    def of(self, split: Split, role: Role | None = None) -> list[Part]:
        """Copies of one array, or the shards of one table."""
        return [p for p in self.parts if p.name.split == split and role in (None, p.name.role)]


class Search(NamedTuple):
    """What to look for."""

    candidates: Callable[[Path, list[Path]], Iterator[tuple[Kind, list[Part]]]]
    needs: str  # for the error, if there is none
    unpacked: Callable[..., Path]  # gives a folder with zip files' contents


def for_images(unpacked: Callable[..., Path]) -> Search:
    needs = (
        "IDX files such as train-images-idx3-ubyte, an .npz, a CSV, parquet files, or a folder of "
        "pictures for each class. Sound, events and other sequences need the recipe speech, nmnist "
        "or ecg"
    )
    return Search(_candidates, needs, unpacked)


def identify(path: Path, wanted: str | None, search: Search) -> Source:
    """`wanted` names one set among several."""
    if path.is_file():
        return _of_file(path, wanted, search)
    files = _files_below(path)
    for kind, parts in search.candidates(path, files):
        if parts and kind == "pictures":
            return _pictures(parts, wanted, path)
        if parts and kind == "recordings":
            return Source(kind, parts)
        if parts:
            return Source(kind, _one_set(kind, parts, wanted, path))
    if archives := [found for found in files if found.suffix.lower() == ".zip"]:
        # Kaggle's train.csv.zip and test.csv.zip are one set.
        archives = [found for found in archives if parsed(found.name).split] or [_only(archives)]
        return identify(search.unpacked(*archives), wanted, search)
    raise InputError(f"{path} holds no data set; it needs {search.needs}")


def _of_file(path: Path, wanted: str | None, search: Search) -> Source:
    name = parsed(path.name)
    is_arrays = path.suffix.lower() in (".npz", ".mat") or (is_zip(path) and npz.holds_arrays(path))
    parts = list(_arrays_in(path)) if is_arrays else []
    if len(parts) > 1 or (parts and not name.role):
        return Source("arrays", _one_set("arrays", parts, wanted, path))
    if is_arrays or path.suffix.lower() == ".npy" or _IDX_NAME.search(path.name):
        if not name.role:
            raise npz.unknown_arrays(path)
        beside = [p for found in sorted(path.parent.iterdir()) for p in _like(found, path)]
        if len({part.name.role for part in beside}) == 1:  # each may lie in a folder of its own
            return identify(path.parent, wanted, search)
        return Source("arrays", _one_set("arrays", beside, name.stem, path.parent))
    if is_zip(path):
        return identify(search.unpacked(path), wanted, search)
    if wanted:
        raise InputError(f"there is no {path / wanted}; point --data at {path}")
    kind: Kind = "parquet" if _starts_with(path, b"PAR1") else "table"
    return Source(kind, [Part(path, Name("all", None, name.stem))])


def _like(found: Path, path: Path) -> Iterator[Part]:
    if not found.is_file() or found.name.startswith("."):
        return
    if _IDX_NAME.search(path.name):
        yield from [Part(found, parsed(found.name))] if _IDX_NAME.search(found.name) else []
    elif found.suffix.lower() == path.suffix.lower():
        yield from _arrays_in(found)


def _starts_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(mark)) == mark


def _candidates(folder: Path, files: list[Path]) -> Iterator[tuple[Kind, list[Part]]]:
    """In the order in which they count."""

    placed, arrays = partial(parts_named, folder, files), partial(arrays_among, folder, files)
    yield "arrays", placed(_IDX_NAME)
    yield "arrays", arrays(".npz")
    pictures = _picture_parts(folder)
    is_stray = len(pictures) == 1 and len(class_folders(pictures[0].path)) == 1  # as assets/ is
    yield "pictures", [] if is_stray else pictures
    yield "table", placed(_TABLE_NAME)
    yield "parquet", placed(re.compile(r"\.parquet$", re.I))
    yield "arrays", arrays(".npy")
    yield "table", [part for part in placed(_OTHER_TABLE_NAME) if part.name.split]
    yield "pictures", pictures
    if unknown := [file for file in files if file.suffix.lower() == ".npz"]:
        raise npz.unknown_arrays(unknown[0])


def parts_named(folder: Path, files: list[Path], pattern: re.Pattern[str]) -> list[Part]:
    return [_placed(Part(f, parsed(f.name)), folder) for f in files if pattern.search(f.name)]


def arrays_among(folder: Path, files: list[Path], suffix: str) -> list[Part]:
    found = [file for file in files if file.suffix.lower() == suffix]
    return [_placed(part, folder) for file in found for part in _arrays_in(file)]


def _placed(part: Part, folder: Path) -> Part:
    """With what its folders' names add, as in train/images.npy or mnist/test/0000.parquet."""
    split, role, stem = part.name
    above = [parsed(name) for name in reversed(part.path.relative_to(folder).parts[:-1])]
    split = split or next((name.split for name in above if name.split), None)
    if part.path.suffix.lower() == ".parquet":  # whose own names end in a hash
        stem = next((name.stem for name in above if name.stem), "")
    return part._replace(name=Name(split, role, stem))


def _arrays_in(path: Path) -> Iterator[Part]:
    own = parsed(path.name)
    members: list[str | None] = [None] if path.suffix.lower() == ".npy" else [*npz.members(path)]
    names = {member: parsed(member or "") for member in members}
    for member, (split, role, stem) in names.items():
        is_extra = stem and Name(split, role, "") in names.values()  # y_train_onehot beside y_train
        if not is_extra and (role := role or (own.role if len(members) == 1 else None)):
            yield Part(path, Name(split or own.split, role, own.stem), member)


def _one_set(kind: Kind, parts: list[Part], wanted: str | None, place: Path) -> list[Part]:
    """Files of different stems are one set, unless two of them would be the same part of it."""
    if kind == "table" and {part.name.role for part in parts} >= {"images", "labels"}:
        labels = next(part.path for part in parts if part.name.role == "labels")
        if all(part.name.role for part in parts if part.name.split == parsed(labels.name).split):
            raise InputError(f"{labels} holds the labels apart; join them to the pixels' table")
    if kind != "arrays":
        parts = [part._replace(name=part.name._replace(role=None)) for part in parts]
    if wanted is not None:
        stem = parsed(wanted).stem
        named = [p for p in parts if p.name.stem == stem] or [
            p for p in parts if f"-{stem}-" in f"-{p.name.stem}-"
        ]
        if not named:
            raise InputError(f"{place} has no data set {wanted!r}; {_choices(parts, place)}")
        parts = named if kind != "arrays" or _is_whole(named) else parts
    parts = _with_splits(
        kind, [part for part in parts if "submission" not in part.name.stem] or parts
    )
    if len({part.name for part in parts}) > len({part.name[:2] for part in parts}):
        sets = {p.name.stem: [q for q in parts if q.name.stem == p.name.stem] for p in parts}
        whole = [found for found in sets.values() if _is_whole(found)]
        if len(whole) != 1:
            raise InputError(f"{place} holds several data sets; {_choices(parts, place)}")
        (parts,) = whole
    if kind == "table":
        for split in {part.name.split for part in parts}:
            first, *copies = (part.path for part in parts if part.name.split == split)
            others = (path for path in copies if path.with_suffix("") != first)
            _only(
                [first, *(path for path in others if not filecmp.cmp(first, path, shallow=False))]
            )
    return parts


def _with_splits(kind: Kind, parts: list[Part]) -> list[Part]:
    """Beside mnist_test.csv, mnist.csv is the training split."""
    named = [part for part in parts if part.name.split]
    if named and (kind == "arrays" or any(part.name.split == "train" for part in named)):
        return named
    split: Split = "train" if named else "all"
    return [p._replace(name=p.name._replace(split=p.name.split or split)) for p in parts]


def _is_whole(parts: list[Part]) -> bool:
    return len({part.name[:2] for part in parts}) > 1


def _choices(parts: list[Part], place: Path) -> str:
    files = {part.name.stem: part.path for part in reversed(parts)}
    options = (str(place / stem if stem else files[stem]) for stem in sorted(files))
    return f"point --data at one of {', '.join(options)}"


def _picture_parts(folder: Path) -> list[Part]:
    """Those with no split are folders that are left out."""
    inner = class_folders(folder)
    names = {path: parsed(path.name) for path in inner}
    splits = [path for path in inner if names[path].split]
    labelled = [path for path in splits if _labelled(path)]
    others = [path for path in inner if path not in splits]
    if labelled and {path.name for path in class_folders(labelled[0])} & {p.name for p in others}:
        raise InputError(f"{folder} has both classes and {labelled[0].name}; move them into train")
    # Beside car/ and ship/, which have folders of their own too, train/ is a class.
    is_class = len(splits) == 1 and sum(bool(class_folders(path)) for path in others) > 1
    if (
        labelled
        and not is_class
        and (len(splits) > 1 or len(others) < 2 or _is_all_folders(splits[0]))
    ):
        return [Part(_labelled(path) or path, names[path]) for path in inner]
    if len(holders := [path for path in inner if _holds_splits(path)]) == 1:
        return _picture_parts(holders[0])
    if len(splits) == len(inner) > 1:
        return []  # the labels may be in a table
    if len(inner) == 1 and (nested := _picture_parts(inner[0])):  # as unzip tools leave them
        return nested
    return [Part(folder, Name("all", None, ""))] if inner else []


def _is_all_folders(folder: Path) -> bool:
    return not any(map(is_picture, folder.iterdir()))


def _holds_splits(folder: Path) -> bool:
    return (
        sum(bool(parsed(path.name).split and _labelled(path)) for path in class_folders(folder)) > 1
    )


def _labelled(split: Path) -> Path | None:
    """The folder of its class folders, if it has any."""
    inner = class_folders(split)
    if len(inner) == 1 and (parsed(inner[0].name).split or parsed(inner[0].name).role):
        return _labelled(inner[0])
    return split if inner else None


def _pictures(parts: list[Part], wanted: str | None, place: Path) -> Source:
    if wanted:
        raise InputError(f"there is no {place / wanted}; point --data at a folder that exists")
    used: list[Part] = []
    for split in dict.fromkeys(part.name.split for part in parts if part.name.split):
        rivals = [part for part in parts if part.name.split == split and _labelled(part.path)]
        rivals = [part for part in rivals if not part.name.stem] or rivals  # not trainingSample
        used += rivals[:1] if not rivals or _only([part.path for part in rivals]) else []
    left = [
        f"{part.path.name} is left out: "
        + ("it has no folder for each class" if not _labelled(part.path) else "it is no split")
        for part in parts
        if part not in used
    ]
    return Source("pictures", used, (*left, *_doubts(used[0])))


def _doubts(part: Part) -> Iterator[str]:
    """Splits under names that mean nothing here look like classes."""
    folders = class_folders(part.path)
    if part.name.split != "all" or not all(map(_is_all_folders, folders)):
        return
    inner = {frozenset(path.name for path in class_folders(folder)) for folder in folders}
    if len(inner) == 1 and len(min(inner)) > len(folders):
        names = " and ".join(folder.name for folder in folders)
        yield f"{names} are taken as classes; if they are splits, name them train, val or test"


def _only(paths: list[Path]) -> Path:
    if len(paths) > 1:
        raise InputError(f"both {paths[0]} and {paths[1]} could be the data; point --data at one")
    return paths[0]


def _files_below(folder: Path) -> list[Path]:
    files = []
    for number, (parent, folders, names) in enumerate(os.walk(folder, followlinks=True)):
        if number == _MOST_FOLDERS:
            raise InputError(
                f"{folder} holds over {_MOST_FOLDERS:,} folders; point --data at the data set's own"
            )
        too_deep = len(Path(parent).relative_to(folder).parts) >= _DEEPEST
        folders[:] = (
            [] if too_deep else sorted(name for name in folders if not is_hidden(Path(name)))
        )
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return files
