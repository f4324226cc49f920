"""Downloading the data sets that `--data` knows by name into the cache, once."""

import hashlib
import shutil
import sys
import tempfile
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

from ..._files import cache_folder
from ...errors import InputError
from ..formats import zip_archive

_TIMEOUT_SECONDS = 60  # how long a server may send nothing
_MAX_DOWNLOAD_BYTES = 2**28


class PinnedDownload(NamedTuple):
    """The files of a data set at a fixed commit."""

    urls: tuple[str, ...]  # of the files themselves, or of a zip file that holds them
    pattern: str  # a glob for the files to keep
    # This covers the kept files and not the zip file, which GitHub may pack in several ways.
    checksum: str


class IdxDownload(NamedTuple):
    """The four files of MNIST, or of a data set in its layout."""

    mirrors: tuple[str, ...]
    checksums: tuple[str, ...]  # the MD5 sums of `IDX_FILES`


IDX_FILES = (
    "train-images-idx3-ubyte.gz",
    "train-labels-idx1-ubyte.gz",
    "t10k-images-idx3-ubyte.gz",
    "t10k-labels-idx1-ubyte.gz",
)
# These are the addresses and sums that torchvision lists. Depending on it would pin a user's torch.
IDX_DOWNLOADS = {
    "MNIST": IdxDownload(
        mirrors=(
            "https://ossci-datasets.s3.amazonaws.com/mnist/",
            "http://yann.lecun.com/exdb/mnist/",
        ),
        checksums=(
            "f68b3c2dcbeaaa9fbdd348bbdeb94873",
            "d53e105ee54ea40749a09fcbcd1e9432",
            "9fb629c4189551a2d022fa330f9573f3",
            "ec29112dd5afa0611ce80d1b7f02629c",
        ),
    ),
    "FashionMNIST": IdxDownload(
        mirrors=("http://fashion-mnist.s3-website.eu-central-1.amazonaws.com/",),
        checksums=(
            "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
            "25c81989df183df01b3e8a0aad5dffbe",
            "bef4ecab320f06d8554ea6380940ec79",
            "bb300cfdad3c16e7a12a480ee83cd310",
        ),
    ),
}
_ECG_URL = (
    "https://raw.githubusercontent.com/byin-cwi/Efficient-spiking-networks/"
    "bfd47cff62d26b0812bb2cc24c5f220245443a32/data"
)
_FSDD_URL = (
    "https://codeload.github.com/Jakobovski/free-spoken-digit-dataset/zip/"
    "26eb9aaf76e81b692f806f9140c2d2777410d7a1"
)
PINNED = {
    "QTDB": PinnedDownload(
        urls=(f"{_ECG_URL}/QTDB_train.mat", f"{_ECG_URL}/QTDB_test.mat"),
        pattern="QTDB_*.mat",
        checksum="1038b95d80432b11e8a4eae7b9dc916b2a96f9af9a2e5cd4eab458617afc8e31",
    ),
    "FSDD": PinnedDownload(
        urls=(_FSDD_URL,),
        pattern="recordings/*.wav",
        checksum="0fbe6612aaa20a80ef4371894a46e060038337a518fe3d4728cb7eee7caa013c",
    ),
}
# Each name's folder in the cache, which is also its key in `IDX_DOWNLOADS` or `PINNED`.
DATA_SET_FOLDERS = {"mnist": "MNIST", "fashion": "FashionMNIST", "speech": "FSDD", "ecg": "QTDB"}


def cache_path(name: str) -> Path:
    return cache_folder() / "data" / DATA_SET_FOLDERS[name]


def download_if_missing(name: str) -> Path:
    """Return a data set's folder in the cache.

    A download goes to a temporary folder first, so that the cache never holds half a data set.
    """
    folder = cache_path(name)
    if folder.is_dir():
        return folder
    pinned = PINNED.get(folder.name)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            print(f"Downloading {folder.name} to {folder}", file=sys.stderr)
            if pinned:
                download = _download_pinned(pinned, Path(scratch))
            else:
                download = _download_idx_files(IDX_DOWNLOADS[folder.name], Path(scratch))
            if not folder.is_dir():  # another process may have finished first
                shutil.move(download, folder)
    except Exception as error:  # the network and the disk raise many kinds of exception
        cause = " ".join(str(error).split()) or type(error).__name__
        remedy = _manual_instructions(pinned)
        raise InputError(f"could not download {folder.name} ({cause}); {remedy}") from None
    return folder


def _manual_instructions(pinned: PinnedDownload | None) -> str:
    if pinned:
        return f"fetch {' and '.join(pinned.urls)} yourself, and pass the download as --data"
    return "put its four IDX files in a folder and pass --data FOLDER, or pass --data sample"


def _fetch(url: str) -> bytes:
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        return response.read(_MAX_DOWNLOAD_BYTES)


def _download_idx_files(download: IdxDownload, scratch: Path) -> Path:
    folder = scratch / "verified"
    folder.mkdir()
    for name, md5 in zip(IDX_FILES, download.checksums, strict=True):
        (folder / name).write_bytes(_fetch_from_mirrors(download.mirrors, name, md5))
    return folder


def _fetch_from_mirrors(mirrors: tuple[str, ...], name: str, md5: str) -> bytes:
    failures = []
    for mirror in mirrors:
        try:
            content = _fetch(mirror + name)
        except (OSError, HTTPException) as error:
            failures.append(f"{mirror}{name}: {error}")
            continue
        if hashlib.md5(content, usedforsecurity=False).hexdigest() == md5:
            return content
        failures.append(f"{mirror}{name}: its checksum is wrong")
    raise OSError("; ".join(failures))


def _download_pinned(pinned: PinnedDownload, scratch: Path) -> Path:
    """Download and verify the files, and return a folder in `scratch` that holds only them."""
    for url in pinned.urls:
        file = scratch / url.rpartition("/")[2]
        file.write_bytes(_fetch(url))
        if zip_archive.is_zip(file):
            zip_archive.unpack(file, scratch, bytes_so_far=0)
    files = list(scratch.rglob(pinned.pattern))
    if _checksum(files) != pinned.checksum:
        raise ValueError("its checksum is wrong")
    verified = scratch / "verified"
    verified.mkdir()
    for file in files:
        file.rename(verified / file.name)
    return verified


def _checksum(files: list[Path]) -> str:
    """Return a SHA-256 of the files' names and contents."""
    digest = hashlib.sha256()
    for file in sorted(files, key=lambda file: file.name):
        digest.update(file.name.encode() + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()
