"""A run's folder: which one to use, and the files in it besides the checkpoint."""

import csv
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from .._files import write_atomically
from .errors import InputError
from .recipe import Table
from .recipe_files import to_toml

REPORT = "result.json"
_RESULTS = (REPORT, "learning_curve.png", "confusion_matrix.png")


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
            leftover.unlink()
        yield
    finally:
        lock.release()
        (folder / ".lock").unlink(missing_ok=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def start(folder: Path, recipe: Table) -> None:
    for name in _RESULTS:  # of a run that is being overwritten
        (folder / name).unlink(missing_ok=True)
    write_atomically(folder / "recipe.toml", to_toml(recipe).encode())


def data_of(folder: Path) -> str | None:
    """Where a finished run's data is. The checkpoint does not say, since it is passed around."""
    try:
        return str(json.loads((folder / REPORT).read_bytes())["data"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_metrics(folder: Path, metrics: list[dict[str, float]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(metrics[0]) if metrics else ["epoch"], lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: f"{value:.6g}" for name, value in row.items()} for row in metrics)
    write_atomically(folder / "metrics.csv", text.getvalue().encode())


def write_results(folder: Path, metrics: list[dict[str, float]], report: dict[str, Any]) -> None:
    from . import pictures  # loads matplotlib

    contents = (
        json.dumps(report).encode() + b"\n",
        pictures.learning_curve(metrics),
        pictures.confusion_matrix(report),
    )
    for name, content in zip(_RESULTS, contents, strict=True):
        write_atomically(folder / name, content)
