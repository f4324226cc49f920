"""Declares the commands and their arguments, and turns expected errors into one-line messages.

Each command imports its module, and with it torch, only when it runs. That keeps --help quick.
"""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from ..errors import InputError, escape_unprintable
from . import help_texts

# torch raises a plain RuntimeError for most failed allocations, so only the message tells.
_GPU_OUT_OF_MEMORY = re.compile("(CUDA|HIP)[^.]* out of memory|STATUS_ALLOC_FAILED")
_CPU_OUT_OF_MEMORY = re.compile("DefaultCPUAllocator|out of memory")

app = typer.Typer(
    help="Train and run spiking neural networks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"


class Target(StrEnum):
    c = "c"
    onnx = "onnx"
    web = "web"


IntegerOption = Annotated[
    bool, typer.Option("--integer", help="Convert the model to compute in integers alone.")
]
StateBitsOption = Annotated[
    int | None,
    typer.Option(help="With --integer, the bits of a state variable, from 8 to 24. Default: 16."),
]
ModelArgument = Annotated[
    str, typer.Argument(help="A shipped model such as mnist, a checkpoint, or a run's folder.")
]
DataOption = Annotated[
    str | None,
    typer.Option(
        "--data",
        metavar="PATH",
        help="A file, folder or zip file of images, sound, events, tables or arrays; or one of the "
        "names sample, mnist, fashion, speech and ecg. Default: the recipe's data.",
    ),
]
DeviceOption = Annotated[
    Device, typer.Option(help="auto uses a CUDA GPU if it works and can be faster for this job.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The run's folder. Default: a new one in runs/.")
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a recipe key. May be repeated."),
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the run in --out.")]


@app.command(epilog=help_texts.TRAIN)
def train(
    recipe: Annotated[
        str | None,
        typer.Argument(help="A shipped recipe such as mnist, or a TOML file. Default: sample."),
    ] = None,
    data: DataOption = None,
    out: OutOption = None,
    device: DeviceOption = Device.auto,
    overrides: SetOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Resume an interrupted run.")] = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Train a model from a recipe, and test it."""
    from . import train as command

    command.train(recipe, data, out, device.value, overrides or [], resume, overwrite)


@app.command(epilog=help_texts.MODELS)
def evaluate(
    model: ModelArgument,
    data: DataOption = None,
    device: DeviceOption = Device.auto,
    as_json: JsonOption = False,
    bits: Annotated[int | None, typer.Option(help="Quantise the weights to 2 to 8 bits.")] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="MS", help="Show each image for this shorter time.")
    ] = None,
    activity: Annotated[
        bool, typer.Option("--activity", help="Also report firing rates, operations and energy.")
    ] = False,
    integer: IntegerOption = False,
    state_bits: StateBitsOption = None,
) -> None:
    """Measure a model's accuracy on a test set."""
    from . import evaluate as command

    command.evaluate(
        model, data, device.value, as_json, bits, duration, activity, integer, state_bits
    )


@app.command(epilog=help_texts.MODELS)
def predict(
    model: ModelArgument,
    pictures: Annotated[
        list[str],
        typer.Argument(
            metavar="FILES...", help="Pictures, sounds or sequences, or folders of them."
        ),
    ],
    device: DeviceOption = Device.auto,
    as_json: JsonOption = False,
    raw: Annotated[
        bool, typer.Option("--raw", help="Only resize pictures, and do not trim sounds.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Plot the network's input and each layer's spikes."),
    ] = None,
) -> None:
    """Label photos, scans, drawings, recordings or other sequences."""
    from . import predict as command

    if not command.predict(model, pictures, device.value, as_json, raw, plot):
        raise typer.Exit(1)


@app.command(epilog=help_texts.MODELS)
def export(
    model: ModelArgument,
    to: Annotated[
        Target, typer.Option(help="C99 for a small device, one ONNX step, or one web page.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder for c, and a file for onnx or web.")
    ],
    data: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="Data with examples for the self-test or the page. Default: the run's own data "
            "if it is still there. Without any, the self-test gets made-up input.",
        ),
    ] = None,
    name: Annotated[str, typer.Option(help="Starts the names of the C files and functions.")] = (
        "model"
    ),
    integer: IntegerOption = False,
    bits: Annotated[
        int | None, typer.Option(help="With --integer, the bits of a weight, from 2 to 8.")
    ] = None,
    state_bits: StateBitsOption = None,
) -> None:
    """Write a model as a program that runs without Python."""
    from . import export as command

    command.export(model, to.value, out, data, name, integer, bits, state_bits)


@app.command(epilog=help_texts.SIMULATE)
def simulate(
    recipe: Annotated[str, typer.Argument(help="A shipped recipe such as cortex, or a TOML file.")],
    out: OutOption = None,
    device: DeviceOption = Device.auto,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Simulate a large network, and save its spikes and a raster plot."""
    from . import simulate as command

    command.simulate(recipe, out, device.value, overrides or [], overwrite)


@app.command()
def doctor(
    device: Annotated[Device, typer.Option(help="auto checks every device.")] = Device.auto,
) -> None:
    """Show versions and devices, and check the kernels."""
    from . import doctor as command

    if not command.doctor(device.value):
        raise typer.Exit(1)


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(escape_unprintable(f"warning: {message}"), file=sys.stderr)


class _NoteHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from .terminal import print_note  # loads torch

        print_note(record.getMessage())


@contextmanager
def _show_log_messages() -> Iterator[None]:
    """Print what the library logs, such as that it is compiling, among the command's notes."""
    logger = logging.getLogger("snntorchlite")
    previous_level = logger.level
    handler = _NoteHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


def _exit_with_error(message: str) -> NoReturn:
    sys.exit(escape_unprintable(f"error: {message}"))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. A mistake of the user's gives one line, and not a traceback."""
    with warnings.catch_warnings(), _show_log_messages():
        warnings.showwarning = _print_warning
        try:
            app(arguments, prog_name="snntorchlite")
        except (InputError, MemoryError) as error:
            _exit_with_error(str(error) or "out of memory; use a smaller model or data set")
        except RuntimeError as error:
            advice = "close other programs, or lower the batch_size or the model's size"
            if _GPU_OUT_OF_MEMORY.search(str(error)):
                _exit_with_error(f"the GPU is out of memory; {advice}, or use --device cpu")
            if _CPU_OUT_OF_MEMORY.search(str(error)):
                _exit_with_error(f"out of memory; {advice}")
            raise
        except OSError as error:
            cause = error.strerror or str(error)
            if error.filename:
                cause += f" at {error.filename}"
            _exit_with_error(f"{cause}; check the path, its permissions and the free disk space")
