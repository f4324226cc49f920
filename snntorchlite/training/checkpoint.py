"""Checkpoints: safetensors files that hold a model with its recipe.

Tensors are named "model.<state_dict key>" and, until the run has finished, "learner.<name>". The
metadata has "format_version", "recipe" (TOML) and "progress" (JSON).
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from pydantic import BaseModel
from torch import Tensor

from .._files import write_atomically
from ..errors import InputError, suggestion
from ..runs.recipe_files import parse_toml, shipped_recipes, to_toml
from .learners import build_model
from .learners.base import Network
from .recipe import Recipe, to_recipe

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.safetensors"
_SHIPPED = Path(__file__).parent.parent / "pretrained"


class Progress(BaseModel):
    metrics: list[dict[str, float]] = []  # one entry for each finished epoch
    finished: bool = False
    fingerprint: str = ""  # of the training data
    data: str | None = None  # where that is, until the run has finished
    reader: int = 1  # which release's rules read it; see inputs.py


class Checkpoint(NamedTuple):
    recipe: Recipe
    model: Network
    progress: Progress
    learner_state: dict[str, Tensor]


def load(model: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """A trained model, in `eval()` mode: a `models.Classifier`, or a `models.SequenceNet`.

    Args:
        model: a shipped model's name, a checkpoint file, or a run's folder.
        device: where to put it.
    """
    return read_checkpoint(locate_model(model)).model.to(device).eval()


def shipped_models() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.safetensors"))


def locate_model(model: str | os.PathLike[str]) -> Path:
    if model in shipped_models():
        return _SHIPPED / f"{model}.safetensors"
    path = Path(model).expanduser()
    if path.is_dir() and not (path := path / FILE_NAME).exists():
        raise InputError(f"{model} has no {FILE_NAME}; give the --out folder of a training run")
    if not path.is_file():
        hint = suggestion(str(model), shipped_models())
        if model in shipped_recipes():
            hint = "it is only a recipe, so train it first"
        raise InputError(f"{model} is neither a checkpoint, a run nor a shipped model; {hint}")
    return path


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    groups = {"model": checkpoint.model.state_dict(), "learner": checkpoint.learner_state}
    tensors = {
        f"{group}.{name}": tensor.detach().to(
            "cpu", memory_format=torch.contiguous_format, copy=True
        )
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "recipe": to_toml(checkpoint.recipe),
        "progress": checkpoint.progress.model_dump_json(exclude_none=True),
    }
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read_checkpoint(path: Path) -> Checkpoint:
    remedy = "copy it again, or train anew"
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        raise InputError(f"{path} is truncated, or is not a safetensors file; {remedy}") from None
    version = metadata.get("format_version", "")
    if not version.isdecimal() or "recipe" not in metadata:
        raise InputError(f"{path} has no recipe; give a checkpoint that `snntorchlite train` wrote")
    if int(version) > FORMAT_VERSION:
        raise InputError(f"{path} has the newer format {version}; upgrade snntorchlite")
    groups: dict[str, dict[str, Tensor]] = {"model": {}, "learner": {}}
    for key, tensor in tensors.items():
        group, _, name = key.partition(".")
        groups.setdefault(group, {})[name] = tensor
    try:
        recipe = to_recipe(parse_toml(metadata["recipe"]), "its recipe")
        progress = Progress.model_validate_json(metadata.get("progress", "{}"))
        model = build_model(recipe)
        model.load_state_dict(groups["model"])
    except (ValueError, RuntimeError, IndexError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} is damaged ({cause}); {remedy}") from None
    return Checkpoint(recipe, model, progress, groups["learner"])
