"""Turning the value of `--data` into a path: in the package, in the cache, or the user's own."""

import re
from pathlib import Path

from ...errors import InputError
from .downloads import DATA_SET_FOLDERS, cache_path, download_if_missing

SAMPLE = Path(__file__).parents[2] / "sample"
# These mean the built-in data sets even where a local folder has the same name.
_RESERVED_NAMES = ("sample", "mnist", "fashion")


def locate(given: str | None, default: str = "sample") -> Path:
    """Return the path of a data set, after downloading it if necessary.

    `given` is what the user typed, if anything. `default` comes from a recipe or an earlier run.
    """
    if given and given not in _RESERVED_NAMES and Path(given).exists():
        return Path(given)
    name = given or default
    if name == "sample":
        return SAMPLE
    if name in DATA_SET_FOLDERS:
        return download_if_missing(name)
    if name == "nmnist":
        raise InputError(
            "N-MNIST cannot be downloaded automatically; fetch it from "
            "garrickorchard.com/datasets/n-mnist, and pass the folder that holds Train and Test as "
            "--data"
        )
    if name == "series":
        raise InputError("this recipe has no data of its own; pass yours as --data PATH")
    path = Path(name).expanduser()
    if not path.exists() and not _ends_in_set_name(path):
        known = ", ".join(DATA_SET_FOLDERS)
        raise InputError(f"there is no {name}; --data takes a file or folder, or sample, {known}")
    return path


def portable_name(path: Path) -> str:
    """Return the string with which `locate` finds this path again from any working directory."""
    if path == SAMPLE:
        return "sample"
    for name in DATA_SET_FOLDERS:
        if path == cache_path(name):
            return name
    return str(path.resolve())


def _ends_in_set_name(path: Path) -> bool:
    """True if the path's last part picks one of several data sets in a folder or a zip file.

    For example, gzip/emnist-digits picks the files in gzip/ that have those words in their names.
    """
    if path.parent.is_file():  # a zip file, whose contents are not known yet
        return True
    if not path.parent.is_dir():
        return False
    words = re.escape(path.name).replace(r"\-", "[-_]")
    pattern = re.compile(rf"(^|[-_]){words}[-_.]", re.IGNORECASE)
    return any(pattern.search(file.name) for file in path.parent.iterdir())
