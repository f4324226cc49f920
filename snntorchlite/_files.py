"""The user's cache folder, and atomic writes, which a crash cannot leave half done.

Windows can neither replace nor remove a file that another program has open, for example a
spreadsheet that shows a run's metrics. A write can then go to a fallback file beside it.
"""

import itertools
import os
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

# The seconds to wait between attempts to replace a file. A virus scanner locks it only briefly.
_PAUSES = (0.02, 0.1, 0.2)


def cache_folder() -> Path:
    """The folder that SNNTORCHLITE_CACHE names, or else the platform's usual cache folder."""
    return Path(os.environ.get("SNNTORCHLITE_CACHE") or platformdirs.user_cache_dir("snntorchlite"))


def write_atomically(path: Path, content: bytes) -> None:
    """Write one of a run's files. If it is locked, use its fallback file, so the run continues."""
    with replace_atomically(path, fallback_path(path)) as temporary:
        temporary.write_bytes(content)


@contextmanager
def replace_atomically(path: Path, fallback: Path | None = None) -> Iterator[Path]:
    """Yield a temporary file to write, which replaces `path` once the block has succeeded.

    If `path` is locked, the content goes to `fallback`. Without one, `PermissionError` is raised.
    """
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        try:
            _replace_with_retries(temporary, path)
        except PermissionError:
            if fallback is None:
                raise
            _move_to_fallback(temporary, path, fallback)
        else:
            if fallback is not None:  # one from an earlier write is now out of date
                remove_if_possible(fallback)
    finally:
        remove_if_possible(temporary)


def fallback_path(path: Path) -> Path:
    """The file to write while `path` is locked: metrics.newer.csv for metrics.csv."""
    return path.with_stem(f"{path.stem}.newer")


def remove_if_possible(path: Path) -> None:
    """Remove a file. Do nothing if it does not exist or is locked."""
    with suppress(FileNotFoundError, PermissionError):
        path.unlink()


def _replace_with_retries(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def _move_to_fallback(temporary: Path, path: Path, fallback: Path) -> None:
    """Move the new content to `fallback` or, if that is locked too, to a numbered variant of it."""
    first_fallback = fallback_path(path)
    for number in itertools.count(2):
        is_new = not fallback.exists()
        try:
            temporary.replace(fallback)
            break
        except PermissionError:
            if not fallback.exists():  # the cause is not a lock, so no other name would help
                raise
            fallback = first_fallback.with_stem(f"{first_fallback.stem}-{number}")
    if is_new:  # warn once for each file, and not at every write
        warnings.warn(
            f"cannot replace {path}, which another program may have open; until you close it "
            f"there, the new content is written to {fallback.name} in the same folder",
            stacklevel=2,
        )
