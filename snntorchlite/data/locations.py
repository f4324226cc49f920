"""Where a data set lies: inside the package, in the cache after a download, or the user's own."""

import re
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from .._files import cache_folder
from ..errors import InputError

SAMPLE = Path(__file__).parent.parent / "sample"
_DOWNLOADS = {"mnist": "MNIST", "fashion": "FashionMNIST"}  # torchvision's classes


def locate(source: str) -> Path:
    """The path of a data set: the user's own, "sample", or "mnist" or "fashion" in the cache."""
    if source == "sample":
        return SAMPLE
    if source in _DOWNLOADS:
        return _downloaded(_DOWNLOADS[source])
    path = Path(source).expanduser()
    if not path.exists() and not _names_a_set(path):
        raise InputError(
            f"there is no {source}; --data takes a file or folder, or sample, mnist or fashion"
        )
    return path


def _names_a_set(path: Path) -> bool:
    """As gzip/emnist-digits does, for the files that have those words in their names."""
    if path.parent.is_file():
        return True  # a zip file
    words = re.escape(path.name).replace(r"\-", "[-_]")
    found = path.parent.iterdir() if path.parent.is_dir() else ()
    return any(re.search(rf"(^|[-_]){words}[-_.]", file.name, re.I) for file in found)


def name_of(path: Path) -> str:
    """What `locate` takes to find this path again, from any folder."""
    known = {SAMPLE: "sample"} | {_cached(kind): name for name, kind in _DOWNLOADS.items()}
    return known.get(path, str(path.resolve()))


def _cached(kind: str) -> Path:
    return cache_folder() / "data" / kind


def _downloaded(name: str) -> Path:
    """A download goes to a temporary folder first, so that the cache is whole or absent."""
    folder = _cached(name)
    if folder.is_dir():
        return folder
    import torchvision

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial, redirect_stdout(sys.stderr):
            print(f"Downloading {name} to {folder}")
            getattr(torchvision.datasets, name)(partial, download=True)
            if not folder.is_dir():  # another process may have been quicker
                shutil.move(Path(partial, name, "raw"), folder)
    except Exception as error:  # torchvision passes on whatever the network or the disk raises
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(
            f"could not download {name} ({cause}); put its four IDX files in a folder and pass "
            "--data FOLDER, or pass --data sample"
        ) from None
    return folder
