"""What `evaluate` does, once its arguments are parsed."""

import json
from shlex import quote

from .. import data
from ..errors import InputError
from ..metrics import activity
from ..models.classifier import Classifier
from ..quantization import quantize
from ..training import evaluation, inputs, results, team
from ..training.checkpoint import locate_model, read_checkpoint
from .devices import device_for, resolve_device
from .reports import SAMPLE_NOTICE, describe_activity, describe_report
from .terminal import Terminal, note, show

_ACTIVITY_IMAGES = 100  # its plain loops are slow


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
        model = _altered(model, bits, duration).to(device_for(recipe.method, device, where))
        progress.data = progress.data or results.data_of(file.parent)
        path = data.locate(source or progress.data or recipe.data)
        images = inputs.for_testing(path, recipe, model.image_size, progress, Terminal())
        with Terminal().progress("Testing", len(images.labels)) as advance:
            report = evaluation.evaluate(model, images, advance)
        text = describe_report(report)
        if with_activity and team.is_leader():
            seen = images.pixels[:: -(-len(images.labels) // _ACTIVITY_IMAGES)]
            found = activity(model, seen)
            report["activity"] = describe_activity(found) | {"images": len(seen)}
            text += f"\n\nActivity on {len(seen)} test images\n{found}"
        show(json.dumps(report) if as_json else text)
        if path.resolve() == data.SAMPLE.resolve():
            note(SAMPLE_NOTICE.format(f"evaluate {quote(name)} --data mnist"))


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
