"""The user's cache folder, and writes that a crash cannot leave half done."""

import os
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import platformdirs

_PAUSES = (0.02, 0.1, 0.2)  # seconds; a virus scanner lets go of a file soon


def cache_folder() -> Path:
    return Path(os.environ.get("SNNTORCHLITE_CACHE") or platformdirs.user_cache_dir("snntorchlite"))


@contextmanager
def replacing(path: Path, spare: Path | None = None) -> Iterator[Path]:
    """Yields a file to write, which takes the place of `path` only once it is whole.

    Windows cannot replace a file that a program has open. The `spare` name is then used, if given.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.touch()
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        try:
            _replace(partial, path)
        except PermissionError:
            if spare is None:
                raise
            _use_spare(partial, path, spare)
        else:
            if spare is not None:
                discard(spare)
    finally:
        discard(partial)


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _use_spare(partial: Path, path: Path, spare: Path) -> None:
    is_known = spare.exists()
    for number in count(2):
        try:
            partial.replace(spare)
            break
        except PermissionError:  # the user has opened that too
            if not spare.exists():
                raise
            spare = spare_for(path).with_stem(f"{spare_for(path).stem}-{number}")
            is_known = spare.exists()
    if not is_known:
        warnings.warn(
            f"cannot replace {path}, which another program may have open; what is new goes to "
            f"{spare.name} beside it until that program closes it",
            stacklevel=2,
        )


def spare_for(path: Path) -> Path:
    return path.with_stem(f"{path.stem}.newer")


def discard(path: Path) -> None:
    """Remove a file, unless it is absent or held open."""
    with suppress(FileNotFoundError, PermissionError):
        path.unlink()


def write_atomically(path: Path, content: bytes) -> None:
    """For a run's files: one that is open elsewhere does not end the run."""
    with replacing(path, spare_for(path)) as partial:
        partial.write_bytes(content)
