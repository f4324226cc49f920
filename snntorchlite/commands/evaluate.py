"""The `evaluate` command: measures a trained model on a test set."""

import json
from shlex import quote
from typing import Any

from .. import data
from ..activity_report import activity
from ..errors import InputError
from ..integer.convert import is_integer
from ..models.classifier import Classifier
from ..quantization import quantize
from ..training import distributed, evaluation
from ..training.learners.base import Network
from ..training.read_data import read_test_data
from .devices import choose_device
from .evaluation_report import format_report, format_sample_notice
from .model_options import check_bits, check_state_bits, convert_model, open_model
from .terminal import Terminal, print_note, print_result

_MAX_ACTIVITY_EXAMPLES = 100  # `activity` runs the reference loop, which is slow.


def evaluate(
    model_name: str,
    data_name: str | None,
    device_name: str,
    as_json: bool,
    bits: int | None,
    duration: float | None,
    with_activity: bool,
    as_integers: bool = False,
    state_bits: int | None = None,
) -> None:
    with distributed.process_group():
        checkpoint = open_model(model_name)
        recipe, model, progress = checkpoint.recipe, checkpoint.model, checkpoint.progress
        if duration is not None:
            _shorten_duration(model, duration)
        check_bits(bits, checkpoint)
        check_state_bits(state_bits, as_integers, checkpoint)
        device = choose_device(recipe.method, device_name)
        data_path = data.locate(data_name, progress.data or recipe.data)
        if as_integers:
            model = convert_model(checkpoint, bits, state_bits, data_path)
        elif bits is not None and not is_integer(model):
            model = quantize(model, bits)
        model = model.to(device)

        terminal = Terminal()
        examples = read_test_data(data_path, recipe, progress, terminal)
        with terminal.progress("Testing", len(examples.labels)) as advance:
            report = evaluation.evaluate(model, examples, advance)

        text = format_report(report)
        if with_activity and distributed.is_leader():
            report["activity"], activity_text = _measure_activity(model, examples)
            text += f"\n\n{activity_text}"
        print_result(json.dumps(report) if as_json else text)
        if data_path.resolve() == data.SAMPLE.resolve():
            notice = format_sample_notice(f"evaluate {quote(model_name)} --data mnist")
            for line in notice.split("\n"):  # A note is one line, and would show the break as \n.
                print_note(line)


def _shorten_duration(model: Network, duration: float) -> None:
    """Make the model show each image for `duration` ms."""
    if not isinstance(model, Classifier):
        raise InputError(
            "--duration is only for images, since a sequence has its own length; leave it out"
        )
    full_duration = round(model.steps * model.dt, 6)
    if not model.dt <= duration <= full_duration:
        raise InputError(
            f"--duration must be from {model.dt:g} to the model's own {full_duration:g} ms"
        )
    model.steps = round(duration / model.dt)


def _measure_activity(model: Network, examples: data.Examples) -> tuple[dict[str, Any], str]:
    """Measure firing rates, operations and energy. Return them both for JSON and as text."""
    x, count, description = examples.activity_input(_MAX_ACTIVITY_EXAMPLES)
    measured = activity(model, x, samples=count)
    values = {
        "layers": {name: layer._asdict() for name, layer in measured.layers.items()},
        "silent": measured.silent,
        "saturated": measured.saturated,
        "synaptic_operations": measured.synaptic_operations,
        "multiply_accumulates": measured.multiply_accumulates,
        "energy_pj": measured.energy,
        "images": count,
    }
    return values, f"Activity on {count} test {description}\n{measured}"
