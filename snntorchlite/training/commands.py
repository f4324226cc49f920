"""What `train` and `evaluate` do, once their arguments are parsed."""

import json
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from shlex import quote

import torch

from .._memory import keep_freed_memory
from ..metrics import activity
from ..models.classifier import Classifier
from ..quantization import quantize
from . import data, evaluation, loop, run_folder, team
from .checkpoint import FILE_NAME, Checkpoint, locate_model, read_checkpoint
from .display import describe_activity, describe_report, note, progress_bar, show
from .errors import InputError
from .recipe import Recipe
from .recipe_files import apply_override, keys, read_recipe, to_recipe

_ACTIVITY_IMAGES = 100  # its plain loops are slow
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
    keep_freed_memory()
    recipe = read_recipe(name or "sample", overrides) if name or not resume else None
    out = out or run_folder.default_folder(Path(name or "sample").stem, latest=resume or overwrite)
    with team.joined(resolve_device(device)) as where, ExitStack() as stack:
        saved = None
        if team.is_leader():  # the folder may exist on its machine alone
            stack.enter_context(run_folder.claimed(out))
            saved = None if overwrite else _saved_run(out, recipe, overrides, resume)
        saved = team.gathered(saved)[0]
        if saved and saved.progress.finished:
            show(f"The run in {out} has finished. To test it, run: snntorchlite evaluate {out}")
            return
        recipe = saved.recipe if saved else recipe or read_recipe("sample", overrides)
        path = data.locate(source or (saved and saved.progress.data) or recipe.data)
        try:
            report = loop.train(recipe, path, out, where, saved)
        except KeyboardInterrupt:
            if (out / FILE_NAME).exists():
                again = f"snntorchlite train --resume --out {quote(str(out))}"
                note(f"Interrupted. To go on, run: {again}")
            raise
        show(f"{describe_report(report)}\n\nSaved in {out}")
        if path.resolve() == data.SAMPLE.resolve():
            show(_SAMPLE_NOTICE.format("train mnist"))


def evaluate(
    name: str,
    source: str | None,
    device: str,
    as_json: bool,
    bits: int | None,
    duration: float | None,
    with_activity: bool,
) -> None:
    with team.joined(resolve_device(device)) as where:
        recipe, model, progress, _ = read_checkpoint(file := locate_model(name))
        if not progress.finished:
            note(f"This run is unfinished: {len(progress.metrics)} of {recipe.epochs} epochs.")
        model = _altered(model, bits, duration).to(where)
        path = data.locate(
            source or progress.data or run_folder.data_of(file.parent) or recipe.data
        )
        images = data.read_split(path, "test", recipe.class_names, model.image_size)
        if not data.has_test_set(path):
            training, held_out = data.hold_out(images)
            if training.fingerprint() == progress.fingerprint:
                note("The model was trained on this data, so only the images held out then count.")
                images = held_out
        with progress_bar("Testing", len(images.labels)) as advance:
            report = evaluation.evaluate(model, images, advance)
        text = describe_report(report)
        if with_activity and team.is_leader():
            seen = images.pixels[:: -(-len(images.labels) // _ACTIVITY_IMAGES)]
            found = activity(model, seen)
            report["activity"] = describe_activity(found) | {"images": len(seen)}
            text += f"\n\nActivity on {len(seen)} test images\n{found}"
        show(json.dumps(report) if as_json else text)
        if path.resolve() == data.SAMPLE.resolve():
            note(_SAMPLE_NOTICE.format(f"evaluate {quote(name)} --data mnist"))


def _altered(model: Classifier, bits: int | None, duration: float | None) -> Classifier:
    if duration is not None:
        longest = round(model.steps * model.dt, 6)
        if not model.dt <= duration <= longest:
            raise InputError(
                f"--duration must be from {model.dt:g} to the model's own {longest:g} ms"
            )
        model.steps = round(duration / model.dt)
    if bits is not None and not 2 <= bits <= 8:
        raise InputError(f"--bits must be from 2 to 8, not {bits}")
    return model if bits is None else quantize(model, bits)


def _saved_run(
    out: Path, asked: Recipe | None, overrides: list[str], resume: bool
) -> Checkpoint | None:
    if not (out / FILE_NAME).exists():
        if resume:
            note(f"{out} has no checkpoint yet, so the run starts from the beginning.")
        return None
    if not resume:
        raise InputError(
            f"{out} already holds a run; add --resume to go on with it, --overwrite to replace it, "
            "or choose another --out"
        )
    saved = read_checkpoint(out / FILE_NAME)
    _check_same(saved, asked or _overridden(saved.recipe, overrides), out)
    return saved


def _overridden(recipe: Recipe, overrides: list[str]) -> Recipe:
    values = recipe.model_dump(exclude_none=True)
    for override in overrides:
        apply_override(values, override, keys(type(recipe)))
    return to_recipe(values, "--set")


def _check_same(saved: Checkpoint, asked: Recipe, out: Path) -> None:
    for key in keys(type(asked)):
        old, new = (attrgetter(key)(recipe) for recipe in (saved.recipe, asked))
        from_data = new is None and key in ("model.image_size", "model.classes", "class_names")
        if old != new and not from_data:
            raise InputError(
                f"{out} was started with {key} = {old!r}, not {new!r}; resume it with only "
                "--resume and --out, or choose another --out"
            )
