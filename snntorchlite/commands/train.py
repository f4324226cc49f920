"""What `train` does, once its arguments are parsed."""

from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from shlex import quote

from .. import data
from .._memory import keep_freed_memory
from ..errors import InputError
from ..runs import folder as run_folder
from ..runs.recipe_files import apply_override, earlier_form, keys
from ..training import distributed, loop
from ..training.checkpoint import FILE_NAME, Checkpoint, read_checkpoint
from ..training.recipe import FROM_DATA, Recipe, read_recipe, to_recipe
from .devices import device_for, resolve_device
from .reports import SAMPLE_NOTICE, describe_report
from .terminal import Terminal, note, show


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
    with distributed.joined(resolve_device(device)) as where, ExitStack() as stack:
        saved = None
        if distributed.is_leader():  # the folder may exist on its machine alone
            stack.enter_context(run_folder.claimed(out))
            saved = None if overwrite else _saved_run(out, name, overrides, resume)
        saved = distributed.gathered(saved)[0]
        if saved and saved.progress.finished:
            show(f"The run in {out} has finished. To test it, run: snntorchlite evaluate {out}")
            return
        recipe = saved.recipe if saved else recipe or read_recipe("sample", overrides)
        path = data.locate(source, (saved and saved.progress.data) or recipe.data)
        where = device_for(recipe.method, device, where)
        try:
            report = loop.train(recipe, path, out, where, Terminal(), saved)
        except KeyboardInterrupt:
            if (out / FILE_NAME).exists():
                again = f"snntorchlite train --resume --out {quote(str(out))}"
                note(f"Interrupted. To go on, run: {again}")
            raise
        show(f"{describe_report(report)}\n\nSaved in {out}")
        if path.resolve() == data.SAMPLE.resolve():
            show(SAMPLE_NOTICE.format("train mnist"))


def _saved_run(
    out: Path, name: str | None, overrides: list[str], resume: bool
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
    asked = read_recipe(name, overrides) if name else _overridden(saved.recipe, overrides)
    if not (difference := _difference(saved.recipe, asked)):
        return saved
    if (earlier := earlier_form(name)) and not _difference(
        saved.recipe, read_recipe(earlier, overrides)
    ):
        note(f"{out} was started by an earlier form of {name}, and keeps to that.")
        return saved
    raise InputError(
        f"{out} was started with {difference}; resume it with only --resume and --out, or choose "
        "another --out"
    )


def _overridden(recipe: Recipe, overrides: list[str]) -> Recipe:
    values = recipe.model_dump(exclude_none=True)
    for override in overrides:
        apply_override(values, override, keys(type(recipe)))
    return to_recipe(values, "--set")


def _difference(saved: Recipe, asked: Recipe) -> str | None:
    for key in keys(type(asked)):
        old, new = (attrgetter(key)(recipe) for recipe in (saved, asked))
        from_data = new is None and key.rpartition(".")[2] in FROM_DATA
        if old != new and not from_data:
            return f"{key} = {old!r}, not {new!r}"
    return None
