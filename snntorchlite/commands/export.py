"""The `export` command: writes a trained model as C, as an ONNX step or as a web page."""

import math
from dataclasses import replace
from pathlib import Path
from shlex import quote
from typing import Any

import torch
from torch import Tensor

from .. import data
from ..deployment import Deployment, prepare
from ..errors import InputError
from ..export.c.project import check_name, write_project
from ..export.errors import exporting
from ..export.onnx_step import write_onnx
from ..export.web.page import write_page
from ..export.web.webassembly import check_compiler
from ..integer.convert import is_integer
from ..models.classifier import Classifier
from ..runs.progress_observer import Observer
from ..training.checkpoint import Checkpoint
from ..training.read_data import read_test_data
from .model_options import check_bits, check_state_bits, convert_model, open_model
from .terminal import print_note, print_result

_EXAMPLES = 3
_MADE_UP_STEPS = 100


def export(
    model_name: str,
    target: str,
    out: Path,
    data_name: str | None,
    name: str,
    as_integers: bool,
    bits: int | None,
    state_bits: int | None,
) -> None:
    if bits is not None and not as_integers:
        raise InputError("--bits is for a network in integers; add --integer")
    if name != "model" and target != "c":
        raise InputError("--name is only for --to c; the name of any other file is given by --out")
    check_name(name)
    if target == "c" and out.suffix in (".c", ".h"):
        raise InputError(
            f"for --to c, --out is a folder; for the file {out.name}, use --name {out.stem}"
        )
    checkpoint = open_model(model_name)
    recipe: Any = checkpoint.recipe
    progress = checkpoint.progress
    check_bits(bits, checkpoint)
    check_state_bits(state_bits, as_integers, checkpoint)
    model = checkpoint.model
    if as_integers and not is_integer(model):
        data_path = _locate_calibration_data(checkpoint, data_name)
        model = convert_model(checkpoint, bits, state_bits, data_path)

    real_example = _read_example(checkpoint, data_name)
    example = _make_up_example(checkpoint.model) if real_example is None else real_example
    with exporting():
        deployment = prepare(model, example, recipe.display_names(progress.fingerprint))
    is_image_model = isinstance(checkpoint.model, Classifier)
    columns = [] if is_image_model else recipe.reading.columns or []
    deployment = replace(
        deployment,
        title=Path(model_name).resolve().name,
        channel_names=[column for column in columns if isinstance(column, str)],
    )
    if target == "c":
        _export_c(deployment, out, name)
    elif target == "onnx":
        state = write_onnx(replace(deployment, example=deployment.example[:, :1]), out)
        print_result(
            f"Wrote {out}. It takes one step's input of one sample, and {len(state)} state "
            "variables.\nStart them at zero, and then feed them its outputs named next.*"
        )
    else:
        check_compiler()
        print_note("Compiling to WebAssembly. The compiler's first use takes about a minute.")
        pictures = recipe.picture_kind(progress.fingerprint) if is_image_model else None
        write_page(deployment, out, pictures, has_example=real_example is not None)
        print_result(f"Wrote {out}. Open it in a browser; it needs no network.")
        if real_example is None and not is_image_model:
            print_note("The page has no examples to play. To give it some, add --data PATH.")


def _export_c(deployment: Deployment, folder: Path, name: str) -> None:
    flash, ram = write_project(deployment, folder, name)
    print_result(
        f"Wrote {name}.h and {name}.c to {folder}, with an example program and a self-test.\n"
        f"Flash: {_format_bytes(flash)} for the constants, and a few kB for the code\n"
        f"RAM:   {_format_bytes(ram)} for the state\n"
        f"To check it, run: cd {quote(str(folder))} && "
        f"cc -O2 {name}.c {name}_selftest.c -lm -o selftest && ./selftest"
    )


def _format_bytes(count: int) -> str:
    return f"{math.ceil(count / 100) / 10:,.1f} kB"


def _locate_calibration_data(checkpoint: Checkpoint, data_name: str | None) -> Path:
    """Integers need real data. For MNIST, the bundled sample is enough, and needs no download."""
    own = checkpoint.progress.data or checkpoint.recipe.data
    return data.locate(data_name, "sample" if own == "mnist" else own)


def _read_example(checkpoint: Checkpoint, data_name: str | None) -> Tensor | None:
    """A few test examples, from --data or from the run's own data if that is still there."""
    recipe, model, progress = checkpoint.recipe, checkpoint.model, checkpoint.progress
    path = data.locate(data_name) if data_name else Path(progress.data or "")
    # A name such as "mnist" is no absolute path, so a run's data is never downloaded for this.
    if not data_name and not (path.is_absolute() and path.exists()):
        return None
    examples = read_test_data(path, recipe, progress, Observer())
    examples.check_model(model)
    if isinstance(examples, data.Sequences):  # a batch would pad the shorter ones
        count = len(examples.labels)
        examples = examples.take(slice(None, None, math.ceil(count / _EXAMPLES)))
        return examples.batch(slice(None)).x[: int(examples.lengths().min())]
    return examples.activity_input(_EXAMPLES)[0]


def _make_up_example(model: Any) -> Tensor:
    """Input that makes the model fire: rings for images, and noise for sequences."""
    if not isinstance(model, Classifier):
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_MADE_UP_STEPS, _EXAMPLES, *model.shape, generator=generator)
        return model.centre + model.spread * noise
    rows, columns = torch.meshgrid(
        *(torch.linspace(-1, 1, size) for size in model.image_size), indexing="ij"
    )
    widths = torch.linspace(0.1, 0.5, _EXAMPLES).view(-1, 1, 1, 1)
    distance_from_ring = (torch.hypot(rows / 0.6, columns / widths) - 1).abs()
    return (1.5 - 4 * distance_from_ring).clamp(0, 1).expand(-1, model.channels, -1, -1)
