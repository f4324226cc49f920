"""The `train` command: starts a run from a recipe, or resumes one."""

from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from shlex import quote

from .. import data
from .._memory import keep_freed_memory
from ..errors import InputError
from ..runs import folder as run_folder
from ..runs.recipe_files import apply_override, find_earlier_recipe, list_recipe_keys
from ..training import distributed, loop
from ..training.checkpoint import FILE_NAME, Checkpoint, read_checkpoint, shipped_models
from ..training.recipe import KEYS_SET_FROM_DATA, Recipe, SignalRecipe, build_recipe, read_recipe
from .devices import choose_device, resolve_device
from .evaluation_report import format_report, format_sample_notice
from .terminal import Terminal, print_note, print_result

_DEFAULT_RECIPE = "sample"


def train(
    recipe_name: str | None,
    data_name: str | None,
    out: Path | None,
    device_name: str,
    overrides: list[str],
    resume: bool,
    overwrite: bool,
) -> None:
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give only one")
    keep_freed_memory()
    name = recipe_name or _DEFAULT_RECIPE
    # With --resume alone, the overrides refer to the saved recipe, which has not been read yet.
    recipe = read_recipe(name, overrides) if recipe_name or not resume else None
    out = out or run_folder.default_folder(Path(name).stem, latest=resume or overwrite)
    with distributed.process_group(), ExitStack() as stack:
        if device_name == "cuda":
            resolve_device(device_name)  # raises before a folder is made or data is downloaded
        saved = None
        if distributed.is_leader():  # The folder may exist only on the leader's machine.
            stack.enter_context(run_folder.lock_folder(out))
            if not overwrite:
                saved = _read_saved_run(out, recipe_name, overrides, resume)
        saved = distributed.all_gather(saved)[0]
        if saved and saved.progress.finished:
            print_result(f"The run in {out} has finished. To test it, run: {_test_command(out)}")
            return
        if saved:
            recipe = saved.recipe
            data_path = data.locate(data_name, saved.progress.data or recipe.data)
        else:
            recipe = recipe or read_recipe(name, overrides)
            data_path = data.locate(data_name, recipe.data)
        device = choose_device(recipe.method, device_name)
        try:
            report = loop.train(recipe, data_path, out, device, Terminal(), saved)
        except KeyboardInterrupt:
            if (out / FILE_NAME).exists():
                command = f"snntorchlite train --resume --out {quote(str(out))}"
                print_note(f"Interrupted. To resume, run: {command}")
            raise
        print_result(f"{format_report(report)}\n")
        if data_path.resolve() == data.SAMPLE.resolve():
            print_result(format_sample_notice("train mnist") + "\n")
        print_result(f"Saved in {out}\nTo test it again, run: {_test_command(out)}")


def _test_command(out: Path) -> str:
    """The command that evaluates the run in `out`."""
    folder = str(out)
    if folder in shipped_models() or folder.startswith("-"):
        folder = f"./{folder}"  # or it would mean the shipped model, or an option
    return f"snntorchlite evaluate {quote(folder)}"


def _read_saved_run(
    out: Path, recipe_name: str | None, overrides: list[str], resume: bool
) -> Checkpoint | None:
    """Read the checkpoint in `out`, if there is one, and check that it may be resumed."""
    if not (out / FILE_NAME).exists():
        if resume:
            print_note(f"{out} has no checkpoint yet, so the run starts from the beginning.")
        return None
    if not resume:
        raise InputError(
            f"{out} already holds a run; add --resume to continue it, --overwrite to replace it, "
            "or choose another --out"
        )
    saved = read_checkpoint(out / FILE_NAME)
    if recipe_name:
        requested = read_recipe(recipe_name, overrides)
    else:
        requested = _apply_overrides(saved.recipe, overrides)
    difference = _first_difference(saved.recipe, requested)
    if not difference:
        return saved
    earlier_file = find_earlier_recipe(recipe_name)
    if earlier_file and not _first_difference(saved.recipe, read_recipe(earlier_file, overrides)):
        print_note(f"{out} was started with an earlier version of {recipe_name}, and keeps it.")
        return saved
    raise InputError(
        f"{out} was started with {difference}; resume it with only --resume and --out, or choose "
        "another --out"
    )


def _apply_overrides(recipe: Recipe, overrides: list[str]) -> Recipe:
    values = recipe.model_dump(exclude_none=True)
    for override in overrides:
        apply_override(values, override, list_recipe_keys(type(recipe)))
    return build_recipe(values, "--set")


def _first_difference(saved: Recipe, requested: Recipe) -> str | None:
    """Describe the first key whose values differ, as in "seed = 0, not 5"."""
    saved_keys = list_recipe_keys(type(saved))
    for key in list_recipe_keys(type(requested)):
        requested_value = attrgetter(key)(requested)  # follows a dotted key such as "model.dt"
        is_left_to_data = requested_value is None and key.split(".")[-1] in KEYS_SET_FROM_DATA
        saved_value = attrgetter(key)(saved) if key in saved_keys else requested_value
        is_left_to_series = key == "method" and requested_value == "series"
        is_chosen_method = is_left_to_series and isinstance(saved, SignalRecipe)
        if saved_value != requested_value and not (is_left_to_data or is_chosen_method):
            return f"{key} = {saved_value!r}, not {requested_value!r}"
    return None
