"""Finds, reads and writes checkpoints, which are safetensors files with a model and its recipe.

The tensors are named "model.<state_dict key>" and, until the run has finished, "learner.<name>".
A model in integers has the keys "integer.<state_dict key>", and "model" is then its original.
The metadata has the keys "format_version", "recipe" (TOML) and "progress" (JSON).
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
from ..data.formats.zip_archive import is_zip
from ..errors import InputError, suggest_choice
from ..integer.convert import convert_quietly
from ..models import Classifier
from ..runs.recipe_files import parse_toml, shipped_recipes, to_toml
from .learners import build_model
from .learners.base import Network
from .recipe import Recipe, build_recipe

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.safetensors"
_PRETRAINED_FOLDER = Path(__file__).parent.parent / "pretrained"
_DAMAGE_ADVICE = "copy it again, or train a new model"
_MAX_CAUSE_LENGTH = 200  # characters of another library's error message


class Progress(BaseModel):
    """How far a run has come, and on which data."""

    metrics: list[dict[str, float]] = []  # one entry for each finished epoch
    finished: bool = False
    fingerprint: str = ""  # a hash of the training data
    data: str | None = None  # the data's name or path; None once the run has finished
    reader: int = 1  # the version of the rules that read the data; see legacy_data_reading.py


class Checkpoint(NamedTuple):
    recipe: Recipe
    model: Network
    progress: Progress
    learner_state: dict[str, Tensor]  # empty once the run has finished
    original: Network | None = None  # if the model is in integers, the one in floats


def load(model: str | os.PathLike[str], device: torch.device | str = "cpu") -> Any:
    """Load a trained `models.Classifier` or `models.SequenceNet`, in `eval()` mode.

    If its recipe trained it for integers, it is as `to_integer` returns it.

    Args:
        model: the name of a pretrained model that ships with the package, the path of a checkpoint
            file, or the folder of a training run.
        device: the device to put the model on.

    Example:
        >>> net = snn.load("deep")
        >>> images, labels = snn.mnist_sample("test")
        >>> net.predict(images[:5]).tolist(), labels[:5].tolist()
        ([7, 2, 1, 0, 4], [7, 2, 1, 0, 4])
    """
    return read_checkpoint(locate_model(model)).model.to(device).eval()


def shipped_models() -> list[str]:
    """The names of the pretrained models inside the package."""
    return sorted(path.stem for path in _PRETRAINED_FOLDER.glob("*.safetensors"))


def locate_model(model: str | os.PathLike[str]) -> Path:
    """Find the checkpoint file for a shipped model's name, a file, or a run's folder."""
    if model in shipped_models():
        return _PRETRAINED_FOLDER / f"{model}.safetensors"
    path = Path(model).expanduser()
    if path.is_dir():
        path = path / FILE_NAME
        if not path.exists():
            raise InputError(f"{model} has no {FILE_NAME}; give the --out folder of a training run")
    if path.is_file():
        return path
    if model in shipped_recipes():
        hint = "it is only a recipe, so train it first"
    else:
        hint = suggest_choice(str(model), shipped_models())
    raise InputError(f"{model} is not a checkpoint, a run or a shipped model; {hint}")


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    states = {"model": checkpoint.model.state_dict(), "learner": checkpoint.learner_state}
    if checkpoint.original is not None:
        states |= {"model": checkpoint.original.state_dict(), "integer": states["model"]}
    tensors = {}
    for prefix, state in states.items():
        for name, tensor in state.items():
            # safetensors takes only contiguous tensors that share no memory.
            tensors[f"{prefix}.{name}"] = tensor.detach().to(
                "cpu", memory_format=torch.contiguous_format, copy=True
            )
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "recipe": to_toml(checkpoint.recipe),
        "progress": checkpoint.progress.model_dump_json(exclude_none=True),
    }
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint, and rebuild its model on the CPU."""
    metadata, tensors = _read_safetensors(path)
    version = metadata.get("format_version", "")
    if not version.isdecimal() or "recipe" not in metadata:
        raise InputError(f"{path} has no recipe; give a checkpoint that `snntorchlite train` wrote")
    if int(version) > FORMAT_VERSION:
        raise InputError(f"{path} has the newer format {version}; upgrade snntorchlite")
    try:
        recipe = build_recipe(parse_toml(metadata["recipe"]), "its recipe")
        progress = Progress.model_validate_json(metadata.get("progress", "{}"))
        model = build_model(recipe)
        model.load_state_dict(_select_by_prefix(tensors, "model."))
        original = None
        if integer_state := _select_by_prefix(tensors, "integer."):
            original, model = model, _build_integer_model(model, recipe)
            model.load_state_dict(integer_state)
    except (ValueError, RuntimeError, IndexError) as error:
        cause = " ".join(str(error).split())[:_MAX_CAUSE_LENGTH]
        raise InputError(f"{path} is damaged ({cause}); {_DAMAGE_ADVICE}") from None
    return Checkpoint(recipe, model, progress, _select_by_prefix(tensors, "learner."), original)


def _build_integer_model(original: Network, recipe: Recipe) -> Network:
    """Any samples serve, since the saved state replaces everything that they decide."""
    if isinstance(original, Classifier):
        samples = torch.zeros(1, original.channels, *original.image_size)
    else:
        samples = torch.zeros(2, 1, *original.shape)
    whole, _ = convert_quietly(original, samples, **recipe.integer.bits)
    return whole


def _read_safetensors(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            return file.metadata() or {}, tensors
    except safetensors.SafetensorError:
        if is_zip(path):
            raise InputError(
                f"{path} is a zip file, as torch.save writes, and not the checkpoint of a run; "
                "open a network of your own in Python, with torch.load and load_state_dict"
            ) from None
        raise InputError(
            f"{path} is truncated, or is not a safetensors file; {_DAMAGE_ADVICE}"
        ) from None


def _select_by_prefix(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): tensor
        for name, tensor in tensors.items()
        if name.startswith(prefix)
    }
