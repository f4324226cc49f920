"""The result of `predict` for one picture or sequence: its JSON, its line, and its figure file."""

from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import escape_unprintable
from ..training.learners.base import Network

# One entry of `predict --json`. Its "status" is "ok", "tied", "unsure", "silent", "blank",
# "several" (with "digits" or "words"), "steps" (with "segments") or "error".
Result = dict[str, Any]

_MAX_PRINTED_SEGMENTS = 6


def read_predictions(model: Network, output: Tensor, class_names: list[str] | None) -> list[Result]:
    """Apply the model's readout to output [T, batch, classes], and return each sample's result."""
    decision = model.readouts[model.readout](output)
    results = []
    for label, scores, tied, silent in zip(*(field.tolist() for field in decision), strict=True):
        if silent:
            result = {"label": None, "status": "silent", "scores": scores}
        else:
            result = {"label": label, "status": "tied" if tied else "ok", "scores": scores}
        results.append(result | name_field(label, class_names))
    return results


def name_field(label: int, class_names: list[str] | None) -> Result:
    """The "name" entry of a result, or nothing if the label has no name."""
    if class_names and 0 <= label < len(class_names):
        return {"name": class_names[label]}
    return {}


def format_result(result: Result) -> str:
    """The line that `predict` prints without --json."""
    if result["status"] == "error":
        return f"error: {result['error']}"
    return f"{_format_origin(result['file'], result)}: {_format_outcome(result)}"


def format_digit(digit: Result) -> str:
    return "?" if digit["label"] is None else str(digit["label"])


def figure_title(path: Path, result: Result) -> str:
    title = _format_origin(path.name, result)
    if result["status"] != "steps":  # The figure itself shows the label of each step.
        title += f": {_format_outcome(result)}"
    return escape_unprintable(title)


def save_figure(png: bytes, folder: Path, stem: str) -> str:
    """Save under a name that is free, since an existing file may be one of the user's pictures."""
    path = folder / f"{stem}.png"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"{stem}-{number}.png"
    path.write_bytes(png)
    return str(path)


def _format_origin(file: str, result: Result) -> str:
    return f"{file}[{result['index']}]" if "index" in result else file


def _format_outcome(result: Result) -> str:
    match result["status"]:
        case "blank":
            return "blank"
        case "silent":
            return "no answer (no output neuron fired)"
        case "several" if "words" in result:
            return _format_words(result["words"])
        case "several":
            return _format_digits(result["digits"])
        case "steps":
            return _format_segments(result["segments"])
        case "tied" | "unsure":
            return f"{_format_class(result)} ({result['status']})"
        case _:
            return _format_class(result)


def _format_class(result: Result) -> str:
    return str(result.get("name", result["label"]))


def _format_digits(digits: list[Result]) -> str:
    rows = ["".join(map(format_digit, row)) for _, row in groupby(digits, itemgetter("row"))]
    return f"{' / '.join(rows)} ({len(digits)} digits)"


def _format_words(words: list[Result]) -> str:
    labels = [_format_class(word) + ("?" if word["status"] == "unsure" else "") for word in words]
    return f"{' '.join(labels)} ({len(words)} words)"


def _format_segments(segments: list[Result]) -> str:
    printed = segments[:_MAX_PRINTED_SEGMENTS]
    text = ", ".join(f"{_format_class(segment)} from {segment['start']}" for segment in printed)
    if len(segments) > len(printed):
        text += f", and {len(segments) - len(printed):,} more segments; see --json or --plot"
    return f"by step, {text}"
