"""What `evaluate` and `export` share: the argument MODEL, and the options for integers."""

from pathlib import Path

from ..errors import InputError
from ..integer.convert import DEFAULT_STATE_BITS, STATE_BITS, WEIGHT_BITS, is_integer, to_integer
from ..training.checkpoint import Checkpoint, locate_model, read_checkpoint
from ..training.learners.base import Network
from ..training.learners.integer import choose_calibration_samples
from ..training.read_data import read_calibration_data
from ..training.result_files import read_data_location
from .terminal import print_note


def open_model(name: str) -> Checkpoint:
    """Read the checkpoint, and note in its progress where the run's data was."""
    path = locate_model(name)
    checkpoint = read_checkpoint(path)
    progress, epochs = checkpoint.progress, checkpoint.recipe.total_epochs
    if not progress.finished:
        print_note(
            f"This run is unfinished: it stopped after {len(progress.metrics)} of {epochs} epochs, "
            "before its final model was saved. `train --resume` completes it."
        )
    progress.data = progress.data or read_data_location(path.parent)
    return checkpoint


def check_bits(bits: int | None, checkpoint: Checkpoint) -> None:
    if bits is not None and bits not in WEIGHT_BITS:
        raise InputError(f"--bits must be from 2 to 8, not {bits}")
    trained_bits = checkpoint.recipe.integer.weight_bits
    if is_integer(checkpoint.model) and bits not in (None, trained_bits):
        raise InputError(
            f"this model is in integers already, with {trained_bits}-bit weights; leave --bits out"
        )


def check_state_bits(state_bits: int | None, as_integers: bool, checkpoint: Checkpoint) -> None:
    if state_bits is None:
        return
    if is_integer(checkpoint.model):
        raise InputError("this model is in integers already; leave --state-bits out")
    if not as_integers:
        raise InputError("--state-bits is for a network in integers; add --integer")
    if state_bits not in STATE_BITS:
        raise InputError(f"--state-bits must be from 8 to 24, not {state_bits}")


def convert_model(
    checkpoint: Checkpoint, bits: int | None, state_bits: int | None, data_path: Path
) -> Network:
    """The checkpoint's model in integers, with exponents that suit the data."""
    model = checkpoint.model
    if is_integer(model):
        return model
    examples, split = read_calibration_data(data_path, checkpoint.recipe, checkpoint.progress)
    examples.check_model(model)
    if split not in ("train", "all"):
        print_note(
            "The data has no training split, so its other examples set the integers' ranges."
        )
    if checkpoint.recipe.method == "reservoir":
        print_note(
            "This kind of model loses far less if it is trained for integers: add --set "
            f"weight_bits={bits or max(WEIGHT_BITS)} to `train`."
        )
    samples = choose_calibration_samples(examples, model)
    return to_integer(model, samples, bits or max(WEIGHT_BITS), state_bits or DEFAULT_STATE_BITS)
