"""What `evaluate` does, once its arguments are parsed."""

import json
from shlex import quote

import torch
from torch import Tensor

from .. import data
from ..errors import InputError
from ..metrics import activity
from ..models.classifier import Classifier
from ..quantization import quantize
from ..training import distributed, evaluation, inputs, results
from ..training.checkpoint import locate_model, read_checkpoint
from ..training.learners.base import Network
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
    with distributed.joined(resolve_device(device)) as where:
        recipe, model, progress, _ = read_checkpoint(file := locate_model(name))
        if not progress.finished:
            note(f"This run is unfinished: {len(progress.metrics)} of {recipe.epochs} epochs.")
        model = _altered(model, bits, duration).to(device_for(recipe.method, device, where))
        progress.data = progress.data or results.data_of(file.parent)
        path = data.locate(source, progress.data or recipe.data)
        examples = inputs.for_testing(path, recipe, progress, Terminal())
        with Terminal().progress("Testing", len(examples.labels)) as advance:
            report = evaluation.evaluate(model, examples, advance)
        text = describe_report(report)
        if with_activity and distributed.is_leader():
            seen, count, what = _for_activity(examples)
            found = activity(model, seen, samples=count)
            report["activity"] = describe_activity(found) | {"images": count}
            text += f"\n\nActivity on {count} test {what}\n{found}"
        show(json.dumps(report) if as_json else text)
        if path.resolve() == data.SAMPLE.resolve():
            note(SAMPLE_NOTICE.format(f"evaluate {quote(name)} --data mnist"))


def _for_activity(examples: data.Examples) -> tuple[Tensor, int, str]:
    if isinstance(examples, data.Images):
        seen = examples.pixels[:: -(-len(examples.labels) // _ACTIVITY_IMAGES)]
        return seen, len(seen), "images"
    # Of the commonest length, so that no padding is counted.
    lengths = torch.tensor([len(examples.dense(item)) for item in examples.items])
    alike = (lengths == lengths.mode().values).nonzero()[:, 0]
    x = examples.batch(alike[:: -(-len(alike) // _ACTIVITY_IMAGES)]).x
    return x, x.shape[1], f"sequences of {len(x):,} steps"


def _altered(model: Network, bits: int | None, duration: float | None) -> Network:
    if duration is not None:
        if not isinstance(model, Classifier):
            raise InputError("--duration is for images; a sequence has its own, so leave it out")
        longest = round(model.steps * model.dt, 6)
        if not model.dt <= duration <= longest:
            raise InputError(
                f"--duration must be from {model.dt:g} to the model's own {longest:g} ms"
            )
        model.steps = round(duration / model.dt)
    if bits is not None and not 2 <= bits <= 8:
        raise InputError(f"--bits must be from 2 to 8, not {bits}")
    return model if bits is None else quantize(model, bits)
