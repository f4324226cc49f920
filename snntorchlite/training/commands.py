"""What `train` and `evaluate` do, once their arguments are parsed."""

import json
from operator import attrgetter
from pathlib import Path
from shlex import quote

import torch

from . import data, evaluation, loop, run_folder
from .checkpoint import FILE_NAME, Checkpoint, locate_model, read_checkpoint
from .display import describe_report, note, progress_bar
from .errors import InputError
from .recipe import Recipe
from .recipe_files import apply_override, keys, read_recipe, to_recipe

_SAMPLE_NOTICE = (
    "This is the small sample of MNIST inside the package, not the full set.\n"
    "For the full set, run: snntorchlite {}"
)


def resolve_device(name: str) -> torch.device:
    if name == "cuda" and not torch.cuda.is_available():
        raise InputError("no CUDA GPU is available to torch; use --device cpu or --device auto")
    return torch.device(name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu")


def train(
    name: str | None,
    source: str | None,
    out: Path | None,
    device: str,
    overrides: list[str],
    resume: bool,
    overwrite: bool,
) -> None:
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one")
    where, recipe = resolve_device(device), None
    if name or not resume:
        recipe = read_recipe(name or "sample", overrides)
    out = out or run_folder.default_folder(Path(name or "sample").stem, latest=resume or overwrite)
    with run_folder.claimed(out):
        saved = None
        if (out / FILE_NAME).exists() and not overwrite:
            if not resume:
                raise InputError(
                    f"{out} already holds a run; add --resume to go on with it, --overwrite to "
                    "replace it, or choose another --out"
                )
            saved = read_checkpoint(out / FILE_NAME)
            _check_same(saved, recipe or _overridden(saved.recipe, overrides), out)
        elif resume:
            note(f"{out} has no checkpoint yet, so the run starts from the beginning.")
        if saved and saved.progress.finished:
            print(f"The run in {out} has finished. To test it, run: snntorchlite evaluate {out}")
            return
        recipe = saved.recipe if saved else recipe or read_recipe("sample", overrides)
        path = data.locate(source or (saved and saved.progress.data) or recipe.data)
        try:
            report = loop.train(recipe, path, out, where, saved)
        except KeyboardInterrupt:
            if (out / FILE_NAME).exists():
                note(
                    f"Interrupted. To go on, run: snntorchlite train --resume --out {quote(str(out))}"
                )
            raise
    print(describe_report(report))
    print(f"\nSaved in {out}")
    if path.resolve() == data.SAMPLE.resolve():
        print(_SAMPLE_NOTICE.format("train mnist"))


def evaluate(model: str, source: str | None, device: str, as_json: bool) -> None:
    where = resolve_device(device)
    saved = read_checkpoint(locate_model(model))
    if not saved.progress.finished:
        note(
            f"This run is unfinished: {len(saved.progress.metrics)} of {saved.recipe.epochs} epochs."
        )
    path = data.locate(source or saved.recipe.data)
    images = data.read_split(path, "test")
    with progress_bar("Testing", len(images.labels)) as advance:
        report = evaluation.evaluate(saved.model.to(where), images, advance)
    print(json.dumps(report) if as_json else describe_report(report))
    if path == data.SAMPLE:
        note(_SAMPLE_NOTICE.format(f"evaluate {quote(model)} --data mnist"))


def _overridden(recipe: Recipe, overrides: list[str]) -> Recipe:
    values = recipe.model_dump(exclude_none=True)
    for override in overrides:
        apply_override(values, override, keys(type(recipe)))
    return to_recipe(values, "--set")


def _check_same(saved: Checkpoint, asked: Recipe, out: Path) -> None:
    for key in keys(type(asked)):
        old, new = (attrgetter(key)(recipe) for recipe in (saved.recipe, asked))
        from_data = new is None and key in ("model.image_size", "model.classes")
        if old != new and not from_data:
            raise InputError(
                f"{out} was started with {key} = {old!r}, not {new!r}; resume it with only "
                "--resume and --out, or choose another --out"
            )
