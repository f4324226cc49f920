"""The data sets that are fetched by name, once, into the cache."""

import hashlib
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

from ..._files import cache_folder
from ...errors import InputError
from ..formats import archive

_TIMEOUT = 60  # s without a byte
_LARGEST = 1 << 28  # bytes


class Files(NamedTuple):
    """Those that match the `pattern`, at the `urls` or in a zip file there."""

    urls: tuple[str, ...]
    pattern: str
    # Of their names and contents, since GitHub may pack one commit in several ways.
    checksum: str


_ECG = (
    "https://raw.githubusercontent.com/byin-cwi/Efficient-spiking-networks/"
    "bfd47cff62d26b0812bb2cc24c5f220245443a32/data"
)
_FSDD = (
    "https://codeload.github.com/Jakobovski/free-spoken-digit-dataset/zip/"
    "26eb9aaf76e81b692f806f9140c2d2777410d7a1"
)
PINNED = {
    "QTDB": Files(
        (f"{_ECG}/QTDB_train.mat", f"{_ECG}/QTDB_test.mat"),
        "QTDB_*.mat",
        "1038b95d80432b11e8a4eae7b9dc916b2a96f9af9a2e5cd4eab458617afc8e31",
    ),
    "FSDD": Files(
        (_FSDD,),
        "recordings/*.wav",
        "0fbe6612aaa20a80ef4371894a46e060038337a518fe3d4728cb7eee7caa013c",
    ),
}
NAMES = {"mnist": "MNIST", "fashion": "FashionMNIST", "speech": "FSDD", "ecg": "QTDB"}


def cached(name: str) -> Path:
    return cache_folder() / "data" / NAMES[name]


def downloaded(name: str) -> Path:
    """A download goes to a temporary folder first, so that the cache is whole or absent."""
    folder = cached(name)
    if folder.is_dir():
        return folder
    if pinned := PINNED.get(folder.name):
        fetch: Callable[[Path], Path] = partial(_fetch, pinned)
        remedy = f"fetch {' and '.join(pinned.urls)} yourself, and pass the download as --data"
    else:
        fetch = partial(_by_torchvision, folder.name)
        remedy = "put its four IDX files in a folder and pass --data FOLDER, or pass --data sample"
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, redirect_stdout(sys.stderr):
            print(f"Downloading {folder.name} to {folder}")
            files = fetch(Path(scratch))
            if not folder.is_dir():  # another process may have been quicker
                shutil.move(files, folder)
    except Exception as error:  # whatever the network or the disk raises
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"could not download {folder.name} ({cause}); {remedy}") from None
    return folder


def checksum(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files, key=lambda file: file.name):
        digest.update(file.name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


def _by_torchvision(kind: str, scratch: Path) -> Path:
    import torchvision

    getattr(torchvision.datasets, kind)(str(scratch), download=True)
    return scratch / kind / "raw"


def _fetch(pinned: Files, scratch: Path) -> Path:
    for url in pinned.urls:
        with urlopen(url, timeout=_TIMEOUT) as response:
            (file := scratch / url.rpartition("/")[2]).write_bytes(response.read(_LARGEST))
        if archive.is_zip(file):
            archive.unpack(file, scratch, 0)
    files = list(scratch.rglob(pinned.pattern))
    if checksum(files) != pinned.checksum:
        raise ValueError("its checksum is wrong")
    (kept := scratch / "kept").mkdir()
    for file in files:
        file.rename(kept / file.name)
    return kept
