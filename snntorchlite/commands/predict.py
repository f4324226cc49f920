"""What `predict` does, once its arguments are parsed."""

import json
from collections.abc import Iterator
from itertools import count, groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ..data.pictures.centring import centred, prepared
from ..data.pictures.decoding import border, colour, grey, opened, pictures_in, resized
from ..data.pictures.garments import prepared_garment
from ..data.pictures.marks import characters
from ..errors import InputError, printable
from ..models.classifier import Classifier
from ..training.checkpoint import locate_model, read_checkpoint
from ..training.recipe import class_names, is_of_garments
from .devices import device_for

Subject = Literal["raw", "digits", "character", "garment"]
Result = dict[str, Any]


class _Reader(NamedTuple):
    model: Classifier
    subject: Subject
    names: list[str] | None
    plot: Path | None


@torch.no_grad()
def predict(
    name: str, paths: list[str], device: str, as_json: bool, raw: bool, plot: Path | None
) -> bool:
    """Print a result for each picture, and return whether all could be read."""
    recipe, model, progress, _ = read_checkpoint(locate_model(name))
    model = model.to(device_for(recipe.method, device)).eval()
    names = class_names(recipe, progress.fingerprint)
    subject: Subject = "character" if names or model.classes != 10 else "digits"
    subject = (
        "raw" if raw else "garment" if is_of_garments(recipe, progress.fingerprint) else subject
    )
    if plot:
        plot.mkdir(parents=True, exist_ok=True)
    results = []
    for file in _files(paths):
        result: Result = {"file": file, "label": None}
        try:
            result |= _classified(_Reader(model, subject, names, plot), Path(file))
        except InputError as error:
            result |= {"status": "error", "error": str(error)}
        results.append(result)
        if not as_json:
            print(printable(_line(result)), flush=True)
    if as_json:
        print(json.dumps(results))
    return all(result["status"] != "error" for result in results)


def _files(paths: list[str]) -> Iterator[str]:
    for path in paths:
        found = pictures_in(Path(path)) if Path(path).is_dir() else []
        yield from map(str, found) if found else [path]


def _classified(reader: _Reader, path: Path) -> Result:
    if path.is_dir():
        raise InputError(f"{path} holds no pictures; give PNG, JPEG, GIF, BMP or TIFF files")
    with opened(path) as image:
        picture = colour(image) if reader.subject == "garment" else grey(image)
    seen, boxes = _seen(picture, reader.subject, reader.model.image_size)
    if not seen:
        return {"status": "blank"}
    if len(seen) == 1:
        response = reader.model.simulate(torch.from_numpy(seen[0])[None])
        (result,) = _answers(reader, response.output)
    else:
        batches = torch.from_numpy(np.stack(seen)).split(reader.model.images_at_a_time)
        answers = (answer for batch in batches for answer in _answers(reader, reader.model(batch)))
        digits = [
            {"label": a["label"], "box": list(box), "row": row} | a
            for a, (box, row) in zip(answers, boxes, strict=True)
        ]
        result = {"status": "several", "digits": digits}
    if reader.plot:
        from . import prediction_figures as figures  # loads matplotlib

        title, kind = printable(_line({"file": path.name, "label": None} | result)), "layers"
        if len(seen) == 1:
            content = figures.layers(seen[0], response, reader.model.dt, title, reader.names)
        else:
            content, kind = figures.boxes(picture, result["digits"], title), "digits"
        # Never over an existing file, which may be one of the user's own pictures.
        free = (reader.plot / f"{path.stem}-{kind}{f'-{n}' * (n > 1)}.png" for n in count(1))
        result["plot"] = str(target := next(name for name in free if not name.exists()))
        target.write_bytes(content)
    return result


def _seen(
    picture: np.ndarray, subject: Subject, shape: tuple[int, int]
) -> tuple[list[np.ndarray], list[Any]]:
    """The images for the network and, of digits, each one's box and row."""
    is_from_a_data_set = picture.shape == shape and np.median(border(picture)) < 0.1
    if subject == "digits" and not is_from_a_data_set:
        found = characters(picture)
        return [centred(c.ink, shape, is_digit=True) for c in found], [
            (c.box, c.row) for c in found
        ]
    if subject == "raw":
        pixels: Any = np.round(resized(picture, shape) * 255).astype(np.uint8)
    else:
        pixels = (prepared_garment if subject == "garment" else prepared)(picture, shape)
    return [pixels] if pixels is not None and pixels.any() else [], []


def _answers(reader: _Reader, output: torch.Tensor) -> Iterator[Result]:
    decision = reader.model.readouts[reader.model.readout](output)
    for label, scores, tied, silent in zip(*(part.tolist() for part in decision), strict=True):
        status = "silent" if silent else "tied" if tied else "ok"
        answer = {"label": None if silent else label, "status": status, "scores": scores}
        names = dict(enumerate(reader.names or ()))
        yield answer | ({"name": names[label]} if label in names else {})


def _line(result: Result) -> str:
    if result["status"] == "error":
        return f"error: {result['error']}"
    if result["status"] == "several":
        rows = groupby(result["digits"], itemgetter("row"))
        text = " / ".join(
            "".join(str(d["label"]).replace("None", "?") for d in row) for _, row in rows
        )
        return f"{result['file']}: {text} ({len(result['digits'])} digits)"
    label = result.get("name", result["label"])
    outcome = {
        "blank": "blank",
        "silent": "no answer (no output neuron fired)",
        "tied": f"{label} (tied)",
    }
    return f"{result['file']}: {outcome.get(result['status'], label)}"
