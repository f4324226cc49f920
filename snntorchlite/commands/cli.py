"""The command line. torch is imported only once a command runs, so that --help is quick."""

import re
import sys
import warnings
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from ..errors import InputError, printable

# torch has a class for only one of these.
_OUT_OF_MEMORY = re.compile(
    "(?P<gpu>(CUDA|HIP)[^.]* out of memory|STATUS_ALLOC_FAILED)|DefaultCPUAllocator|out of memory"
)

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


ModelArgument = Annotated[
    str, typer.Argument(help="A shipped model such as mnist, a checkpoint, or a run's folder.")
]
DataOption = Annotated[
    str | None,
    typer.Option(
        "--data",
        metavar="PATH",
        help="Images, sound, events or arrays: a file or a folder, zipped or not; or sample, "
        "mnist, fashion, speech or ecg. Default: the recipe's data.",
    ),
]
DeviceOption = Annotated[
    Device, typer.Option(help="auto takes a CUDA GPU if the work has a path made for it.")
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


@app.command()
def train(
    recipe: Annotated[
        str | None,
        typer.Argument(help="A shipped recipe such as mnist, or a TOML file. Default: sample."),
    ] = None,
    data: DataOption = None,
    out: OutOption = None,
    device: DeviceOption = Device.auto,
    overrides: SetOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with a broken-off run.")] = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Train a model by a recipe, and test it."""
    from . import train as command

    command.train(recipe, data, out, device.value, overrides or [], resume, overwrite)


@app.command()
def evaluate(
    model: ModelArgument,
    data: DataOption = None,
    device: DeviceOption = Device.auto,
    as_json: JsonOption = False,
    bits: Annotated[int | None, typer.Option(help="Quantise the weights to 2 to 8 bits.")] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="MS", help="Show each image for a shorter time.")
    ] = None,
    activity: Annotated[
        bool, typer.Option("--activity", help="Add firing rates, operations and energy.")
    ] = False,
) -> None:
    """Measure a model on a test set."""
    from . import evaluate as command

    command.evaluate(model, data, device.value, as_json, bits, duration, activity)


@app.command()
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
        bool, typer.Option("--raw", help="Only resize a picture, and take a sound whole.")
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Draw what the network saw, and how each layer fired."),
    ] = None,
) -> None:
    """Label photos, scans, drawings, recordings or other sequences."""
    from . import predict as command

    if not command.predict(model, pictures, device.value, as_json, raw, plot):
        raise typer.Exit(1)


@app.command()
def simulate(
    recipe: Annotated[
        str, typer.Argument(help="cortex, cortex_large, patch, patch_large, or a TOML file.")
    ],
    out: OutOption = None,
    device: DeviceOption = Device.auto,
    overrides: SetOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Run a large network, and write its spikes and a raster picture."""
    from . import simulate as command

    command.simulate(recipe, out, device.value, overrides or [], overwrite)


@app.command()
def doctor(
    device: Annotated[Device, typer.Option(help="auto checks every device.")] = Device.auto,
) -> None:
    """Show versions and devices, and check and time each kind of kernel."""
    from . import doctor as command

    if not command.doctor(device.value):
        raise typer.Exit(1)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(printable(f"warning: {message}"), file=sys.stderr)


def _fail(message: str) -> NoReturn:
    sys.exit(printable(f"error: {message}"))


def main(arguments: Sequence[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="snntorchlite")
        except (InputError, MemoryError) as error:
            _fail(str(error) or "out of memory; use a smaller model or data set")
        except RuntimeError as error:
            if not (found := _OUT_OF_MEMORY.search(str(error))):
                raise
            whose, remedy = ("the GPU is ", ", or use --device cpu") if found["gpu"] else ("", "")
            _fail(
                f"{whose}out of memory; close other programs, lower the batch_size or the "
                f"model's size{remedy}"
            )
        except OSError as error:
            place = f" at {error.filename}" if error.filename else ""
            _fail(f"{error.strerror or error}{place}; check the path, its rights and the disk")
