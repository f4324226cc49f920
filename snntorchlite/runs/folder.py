"""Choosing a run's output folder, and locking it against other runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from .._files import remove_if_possible
from ..errors import InputError


def default_folder(name: str, latest: bool) -> Path:
    """Return the first unused one of runs/NAME, runs/NAME-2, ..., or with `latest` the last used.

    If none has been used, it is runs/NAME in both cases.
    """
    folder = last_used = Path("runs", name)
    number = 1
    while folder.is_file() or any(folder.glob("*")):
        last_used = folder
        number += 1
        folder = Path("runs", f"{name}-{number}")
    return last_used if latest else folder


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create the folder and keep other runs out of it. Killing the process releases it too.

    A new folder is removed again if the run leaves it empty.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file; --out takes a folder")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock_file = folder / ".lock"
    lock = FileLock(lock_file, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing to {folder}; choose another --out") from None
    try:
        for unfinished in folder.glob(".*.partial"):  # left by a run that was killed while writing
            remove_if_possible(unfinished)
        yield
    finally:
        lock.release()
        remove_if_possible(lock_file)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
