"""The files in a training run's folder, besides its checkpoint."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from .._files import discard, write_atomically
from ..data import Examples
from ..runs.recipe_files import Table, to_toml

REPORT = "result.json"
_RESULTS = (REPORT, "learning_curve.png", "confusion_matrix.png")


def start(folder: Path, recipe: Table, training: Examples, names: list[str] | None) -> None:
    from . import figures  # loads matplotlib

    for name in _RESULTS:  # of a run that is being overwritten
        discard(folder / name)
    write_atomically(folder / "recipe.toml", to_toml(recipe).encode())
    write_atomically(folder / "examples.png", figures.examples(training, names))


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


def write_results(
    folder: Path, metrics: list[dict[str, float]], report: dict[str, Any], names: list[str] | None
) -> None:
    from . import figures  # loads matplotlib

    contents = (
        json.dumps(report).encode() + b"\n",
        figures.learning_curve(metrics),
        figures.confusion_matrix(report, names),
    )
    for name, content in zip(_RESULTS, contents, strict=True):
        write_atomically(folder / name, content)
