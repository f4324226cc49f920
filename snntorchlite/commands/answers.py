"""What `predict` says of one picture or sequence: as JSON, as a line, and as a figure's file."""

from collections.abc import Iterator
from itertools import count, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import printable

Result = dict[str, Any]

_SHOWN_SEGMENTS = 6


def answers(model: Any, output: Tensor, classes: list[str] | None) -> Iterator[Result]:
    decision = model.readouts[model.readout](output)
    for label, scores, tied, silent in zip(*(part.tolist() for part in decision), strict=True):
        status = "silent" if silent else "tied" if tied else "ok"
        answer = {"label": None if silent else label, "status": status, "scores": scores}
        names = dict(enumerate(classes or ()))
        yield answer | ({"name": names[label]} if label in names else {})


def line(result: Result) -> str:
    if result["status"] == "error":
        return f"error: {result['error']}"
    if result["status"] == "several":
        rows = groupby(result["digits"], itemgetter("row"))
        text = " / ".join(
            "".join(str(d["label"]).replace("None", "?") for d in row) for _, row in rows
        )
        return f"{result['file']}: {text} ({len(result['digits'])} digits)"
    place = result["file"] + (f"[{result['index']}]" if "index" in result else "")
    if "segments" in result:
        shown = [
            f"{part.get('name', part['label'])} from {part['start']}"
            for part in result["segments"][:_SHOWN_SEGMENTS]
        ]
        more = len(result["segments"]) - len(shown)
        rest = f", and {more:,} more segments; see --json or --plot" * (more > 0)
        return f"{place}: by step, {', '.join(shown)}{rest}"
    label = result.get("name", result["label"])
    outcome = {
        "blank": "blank",
        "silent": "no answer (no output neuron fired)",
        "tied": f"{label} (tied)",
    }
    return f"{place}: {outcome.get(result['status'], label)}"


def title_of(path: Path, result: Result) -> str:
    return printable(line({"file": path.name, "label": None} | result))


def saved(figure: bytes, folder: Path, stem: str) -> str:
    """Never over an existing file, which may be one of the user's own pictures."""
    names = (folder / f"{stem}{f'-{n}' * (n > 1)}.png" for n in count(1))
    (target := next(name for name in names if not name.exists())).write_bytes(figure)
    return str(target)
