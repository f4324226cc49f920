"""A run's folder: which one to use, and keeping other runs out of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from .._files import discard
from ..errors import InputError


def default_folder(name: str, latest: bool) -> Path:
    """The first free one of runs/NAME, runs/NAME-2, ...; or, if `latest`, the last used one."""
    previous = Path("runs", name)
    for number in count(1):
        folder = Path("runs", name if number == 1 else f"{name}-{number}")
        if not (folder.is_file() or any(folder.glob("*"))):
            break
        previous = folder
    return previous if latest else folder


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out of it. A kill releases it too."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; --out takes a folder")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}; choose another --out") from None
    try:
        for leftover in folder.glob(".*.partial"):
            discard(leftover)
        yield
    finally:
        lock.release()
        discard(folder / ".lock")
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
