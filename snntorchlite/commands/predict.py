"""What `predict` does, once its arguments are parsed."""

import json
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data.pictures.centring import prepared
from ..data.pictures.decoding import grey, opened, pictures_in, resized
from ..errors import InputError
from ..models.classifier import Classifier
from ..training.checkpoint import locate_model, read_checkpoint
from .devices import device_for


@torch.no_grad()
def predict(
    name: str, paths: list[str], device: str, as_json: bool, raw: bool, plot: Path | None
) -> bool:
    """Print a result for each picture, and return whether all could be read."""
    recipe, model, _, _ = read_checkpoint(locate_model(name))
    model = model.to(device_for(recipe.method, device)).eval()
    raw = raw or recipe.data == "fashion"  # clothes fill their pictures, unlike digits
    if plot:
        plot.mkdir(parents=True, exist_ok=True)
    results = []
    for file in _files(paths):
        result: dict[str, Any] = {"file": file, "label": None}
        try:
            result |= _classified(model, Path(file), raw, plot)
        except InputError as error:
            result |= {"status": "error", "error": str(error)}
        if recipe.class_names and result["label"] in range(len(recipe.class_names)):
            result["name"] = recipe.class_names[result["label"]]
        results.append(result)
        if not as_json:
            print(_printable(_line(result)), flush=True)
    if as_json:
        print(json.dumps(results))
    return all(result["status"] != "error" for result in results)


def _files(paths: list[str]) -> Iterator[str]:
    for path in paths:
        found = pictures_in(Path(path)) if Path(path).is_dir() else []
        yield from map(str, found) if found else [path]


def _classified(model: Classifier, path: Path, raw: bool, plot: Path | None) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path} holds no pictures; give PNG, JPEG, GIF, BMP or TIFF files")
    with opened(path) as image:
        levels = grey(image)
    pixels = (
        np.round(resized(levels, model.image_size) * 255).astype(np.uint8)
        if raw
        else prepared(levels, model.image_size)
    )
    if pixels is None or not pixels.any():
        return {"status": "blank"}
    response = model.simulate(torch.from_numpy(pixels)[None])
    labels, scores, tied, silent = (
        part[0] for part in model.readouts[model.readout](response.output)
    )
    status = "silent" if silent else "tied" if tied else "ok"
    result = {"label": None if silent else int(labels), "status": status, "scores": scores.tolist()}
    if plot:
        from .layer_figure import draw_layers  # loads matplotlib

        # Never over an existing file, which may be one of the user's own pictures.
        names = (plot / f"{path.stem}-layers{f'-{n}' * (n > 1)}.png" for n in count(1))
        result["plot"] = str(target := next(name for name in names if not name.exists()))
        title = _printable(_line({"file": path.name, **result}))
        target.write_bytes(draw_layers(pixels, response, model.dt, title))
    return result


def _line(result: dict[str, Any]) -> str:
    if result["status"] == "error":
        return f"error: {result['error']}"
    label = result.get("name", result["label"])
    outcome = {
        "blank": "blank",
        "silent": "no answer (no output neuron fired)",
        "tied": f"{label} (tied)",
    }
    return f"{result['file']}: {outcome.get(result['status'], label)}"


def _printable(text: str) -> str:
    """A file's name may hold control codes, or bytes that are not text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
