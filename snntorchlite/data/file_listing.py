"""Listing the files in a folder as a user sees them: in natural order, without hidden files."""

import re
from collections.abc import Callable
from pathlib import Path

_PICTURE_SUFFIXES = {
    ".bmp",
    ".gif",
    ".jfif",
    ".jpe",
    ".jpeg",
    ".jpg",
    ".pgm",
    ".png",
    ".tif",
    ".tiff",
    ".webp",
}


def list_files(folder: Path, include: Callable[[Path], bool]) -> list[Path]:
    """List the files at any depth that are not hidden and for which `include` is true."""
    included = filter(include, folder.rglob("*"))
    visible = [path for path in included if not is_hidden(path.relative_to(folder))]
    return sorted(visible, key=natural_sort_key)


def list_pictures(folder: Path) -> list[Path]:
    return list_files(folder, is_picture)


def has_pictures(folder: Path) -> bool:
    """True if there is a picture at any depth. The search stops at the first one."""
    pictures = filter(is_picture, folder.rglob("*"))
    return any(not is_hidden(path.relative_to(folder)) for path in pictures)


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in _PICTURE_SUFFIXES and path.is_file()


def is_hidden(path: Path) -> bool:
    """True if any part of the path starts with a dot, or is the folder that macOS adds to zips."""
    return any(part.startswith(".") or part == "__MACOSX" for part in path.parts)


def natural_sort_key(path: Path) -> list[str | int]:
    """Return a sort key that ignores letter case and puts 2.png before 10.png."""
    # Splitting on a group leaves the numbers at the odd positions.
    parts = re.split("([0-9]+)", path.as_posix().lower())
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]
