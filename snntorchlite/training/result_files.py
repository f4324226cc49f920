"""Writes the files of a training run's folder, other than its checkpoint."""

import csv
import io
import json
from pathlib import Path
from typing import Any

from .._files import remove_if_possible, write_atomically
from ..runs.recipe_files import to_toml
from .recipe import Recipe

_REPORT = "result.json"
_LEARNING_CURVE = "learning_curve.png"
_CONFUSION_MATRIX = "confusion_matrix.png"


def write_initial_files(folder: Path, recipe: Recipe, examples_png: bytes) -> None:
    """Write what is known before training, and delete the results of an overwritten run."""
    for name in (_REPORT, _LEARNING_CURVE, _CONFUSION_MATRIX):
        remove_if_possible(folder / name)
    write_atomically(folder / "recipe.toml", to_toml(recipe).encode())
    write_atomically(folder / "examples.png", examples_png)


def write_metrics(folder: Path, metrics: list[dict[str, float]]) -> None:
    """Write metrics.csv, with a row for each finished epoch."""
    text = io.StringIO()
    # The epochs in integers may measure other things than those before them.
    columns = list(dict.fromkeys(name for row in metrics for name in row)) or ["epoch"]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    for row in metrics:
        writer.writerow({name: f"{value:.6g}" for name, value in row.items()})
    write_atomically(folder / "metrics.csv", text.getvalue().encode())


def write_final_files(
    folder: Path,
    metrics: list[dict[str, float]],
    report: dict[str, Any],
    class_names: list[str] | None,
) -> None:
    """Write the test report and the figures of a finished run."""
    from . import result_figures  # matplotlib is slow to import

    contents = {
        _REPORT: json.dumps(report).encode() + b"\n",
        _LEARNING_CURVE: result_figures.draw_learning_curve(metrics),
        _CONFUSION_MATRIX: result_figures.draw_confusion_matrix(report, class_names),
    }
    for name, content in contents.items():
        write_atomically(folder / name, content)


def read_data_location(folder: Path) -> str | None:
    """Where a finished run's data is, if its report says so.

    A finished checkpoint leaves the path out, because people pass checkpoints to others.
    """
    try:
        return str(json.loads((folder / _REPORT).read_bytes())["data"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
