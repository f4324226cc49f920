"""Writes one HTML file that holds the compiled model, and shows its spikes as it runs."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2

from ...deployment import Deployment
from ...graph.nodes import Node
from ...graph.stepping.scans import BoundScan
from ...integer.neuron import IntegerNeuron
from ..c.model_source import ModelSource, trace_deployment
from ..errors import exporting
from ..output_files import GENERATED, check_text_can_be_written, write_texts
from .webassembly import compile_module

_MAX_RASTERS = 4
_MAX_EXAMPLE_VALUES = 200_000
_SOUND_RATE = 16_000  # Hz; the browser resamples a recording to this, or to what the bands need
_SOUND_SECONDS = 30


def write_page(deployment: Deployment, path: Path, pictures: str | None, has_example: bool) -> None:
    """Write the page for a classifier.

    Args:
        pictures: what an image classifier's pictures show, such as "characters", or else None.
        has_example: whether the page offers the deployment's example, which may be made up.
    """
    path = path.expanduser()
    check_text_can_be_written(path)
    with exporting():
        nodes = trace_deployment(deployment)
        shown = _choose_layers(nodes, is_for_images=pictures is not None)
        source = ModelSource(deployment, nodes, "model", kept=shown)
        sources = {name: source.render(name) for name in ("model.h", "model.c")}
    settings = {
        "pictures": pictures,
        "inputShape": nodes[0].shape,
        "inputs": source.inputs,
        "steps": deployment.image_steps,
        "dt": deployment.dt,
        "labelsEachStep": deployment.labels_each_step,
        "classNames": deployment.class_names or [str(n) for n in range(source.outputs)],
        "channelNames": deployment.channel_names,
        "layers": [{"name": _name_layer(node), "shape": node.shape} for node in shown],
        "isInteger": source.integers is not None,
        "sound": _describe_sound(deployment),
        "examples": _list_examples(deployment) if has_example and pictures is None else [],
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(["html.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    sources["main.c"] = templates.get_template("main.c.jinja").render(
        layers=[source.buffers.of(node) for node in shown], sound=settings["sound"]
    )
    module = base64.b64encode(compile_module(sources, "main.c")).decode()
    page = templates.get_template("page.html.jinja").render(
        generated=GENERATED, title=deployment.title, settings=settings, module=module
    )
    write_texts({path: page})


def _choose_layers(nodes: list[Node], is_for_images: bool) -> list[Node]:
    """The hidden layers whose spikes are shown. For images, it is the first with feature maps."""
    spiking = [node for node in nodes[:-1] if node.kind == "scan" and _emits_spikes(node.layer)]
    if not is_for_images:
        return spiking[:_MAX_RASTERS]
    return [node for node in spiking if len(node.shape) == 3][:1] or spiking[-1:]


def _emits_spikes(scan: BoundScan) -> bool:
    return scan.neuron.emits_spikes if isinstance(scan.neuron, IntegerNeuron) else scan.emits_spikes


def _name_layer(node: Node) -> str:
    return node.path.removeprefix("layers.").removesuffix(".neuron")


def _describe_sound(deployment: Deployment) -> dict[str, Any] | None:
    encoder = deployment.sound_encoder
    if encoder is None:
        return None
    rate = _SOUND_RATE if 2 * encoder.high <= _SOUND_RATE else 3 * _SOUND_RATE
    steps = math.ceil(1000 * _SOUND_SECONDS / encoder.dt) + 1
    return {"rate": rate, "maxSamples": rate * _SOUND_SECONDS, "maxSteps": steps}


def _list_examples(deployment: Deployment) -> list[list[float]]:
    """Each sample's steps as one flat list, with only the digits that float32 has."""
    x = deployment.example
    x = x[: max(1, _MAX_EXAMPLE_VALUES // x[0].numel())]
    return [list(map(float, sample.flatten().numpy().astype(str))) for sample in x.unbind(1)]
