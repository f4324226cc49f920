"""What `predict` does, once its arguments are parsed."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ..data.photos.centring import centred, prepared
from ..data.photos.decoding import border, colour, grey, opened, pictures_in, resized
from ..data.photos.garments import prepared_garment
from ..data.photos.segmentation import characters
from ..errors import InputError, printable
from ..models.classifier import Classifier
from ..training.checkpoint import locate_model, read_checkpoint
from ..training.recipe import SequenceRecipe, class_names, is_of_garments
from .answers import Result, answers, line, saved, title_of
from .devices import device_for
from .predict_sequences import Listener

Subject = Literal["raw", "digits", "character", "garment"]


class _Reader(NamedTuple):
    model: Classifier
    subject: Subject
    names: list[str] | None
    plot: Path | None


@torch.no_grad()
def predict(
    name: str, paths: list[str], device: str, as_json: bool, raw: bool, plot: Path | None
) -> bool:
    """Print a result for each picture or sequence, and return whether all could be read."""
    model: Any
    recipe, model, progress, _ = read_checkpoint(locate_model(name))
    model = model.to(device_for(recipe.method, device)).eval()
    names = class_names(recipe, progress.fingerprint)
    if isinstance(recipe, SequenceRecipe):
        listener = Listener(model, recipe.model, names, plot, raw)
        labelled, files_in = listener.labelled, listener.files_in
    else:
        subject: Subject = "character" if names or model.classes != 10 else "digits"
        subject = "garment" if is_of_garments(recipe, progress.fingerprint) else subject
        reader = _Reader(model, "raw" if raw else subject, names, plot)
        labelled, files_in = lambda path: [_classified(reader, path)], pictures_in
    if plot:
        plot.mkdir(parents=True, exist_ok=True)
    results: list[Result] = []
    for file in _files(paths, files_in):
        try:
            found = labelled(Path(file))
        except InputError as error:
            found = [{"status": "error", "error": str(error)}]
        for result in found:
            results.append({"file": file, "label": None} | result)
            if not as_json:
                print(printable(line(results[-1])), flush=True)
    if as_json:
        print(json.dumps(results))
    return all(result["status"] != "error" for result in results)


def _files(paths: list[str], files_in: Callable[[Path], list[Path]]) -> Iterator[str]:
    for path in paths:
        found = files_in(Path(path)) if Path(path).is_dir() else []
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
        (result,) = answers(reader.model, response.output, reader.names)
    else:
        batches = torch.from_numpy(np.stack(seen)).split(reader.model.images_at_a_time)
        found = (a for b in batches for a in answers(reader.model, reader.model(b), reader.names))
        digits = [
            {"label": a["label"], "box": list(box), "row": row} | a
            for a, (box, row) in zip(found, boxes, strict=True)
        ]
        result = {"status": "several", "digits": digits}
    if reader.plot:
        from . import prediction_figures as figures  # loads matplotlib

        title, kind = title_of(path, result), "layers"
        if len(seen) == 1:
            content = figures.layers(seen[0], response, reader.model.dt, title, reader.names)
        else:
            content, kind = figures.boxes(picture, result["digits"], title), "digits"
        result["plot"] = saved(content, reader.plot, f"{path.stem}-{kind}")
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
