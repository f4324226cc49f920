"""Assembles the model's header and source file from its step graph."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import nn

from ...deployment import Deployment
from ...graph.nodes import Node
from ...graph.stepping.evaluation import NOISE_SEED
from ...graph.stepping.expansion import trace_step
from ...integer.convert import is_integer
from ...integer.layers import ToIntegers
from ...integer.step_graph import find_end_formats, trace_integer_step
from ...readout import CorrelationReadout, CountReadout, FirstSpikeReadout, PotentialReadout
from ...sound.encoder import FFT_OVERSAMPLING, MEL_CORNER_HZ
from ..errors import ExportError
from .buffers import Buffers
from .layer_code import LayerCode, Member
from .layers import write_layer
from .rendering import render
from .syntax import TYPES, Table, as_identifier_part, encode_text, index_type

MAX_SAMPLE_RATE = 48_000  # Hz; the state has room for one window of sound at this rate

_READOUTS = {
    CountReadout: "count",
    FirstSpikeReadout: "first_spike",
    PotentialReadout: "potential",
    CorrelationReadout: "correlation",
}
_GENERATOR_WORDS = 624  # the state of the Mersenne Twister


class Footprint(NamedTuple):
    """The memory that an exported model needs, in bytes."""

    flash: int  # for its constants; the code takes a few kB more
    ram: int  # the size of its state


def trace_deployment(deployment: Deployment) -> list[Node]:
    """The step graph. That of an integer network lacks the layers from and to floats."""
    samples = deployment.example[:8].flatten(0, 1)
    if is_integer(deployment.network):
        return trace_integer_step(deployment.network, samples)[1:-1]
    return trace_step(deployment.network, samples)


class ModelSource:
    """The C code of a deployment.

    Args:
        nodes: its step graph.
        name: starts every public identifier.
        kept: nodes whose values can still be read after a step, through `buffers`.

    Attributes:
        integers: for an integer network, the formats of its input and output, and otherwise None.
    """

    def __init__(
        self, deployment: Deployment, nodes: list[Node], name: str, kept: Collection[Node] = ()
    ) -> None:
        self.deployment = deployment
        self.nodes = nodes
        self.name = name
        self.outputs = math.prod(nodes[-1].shape)
        if deployment.class_names and len(deployment.class_names) != self.outputs:
            raise ExportError(
                f"this {deployment.title}: it has {self.outputs} outputs, but there are "
                f"{len(deployment.class_names)} class names; give one for each output"
            )
        self.integers = find_end_formats(deployment.network)
        self.dtype = torch.int32 if self.integers else torch.float32
        self.readout = _name_readout(deployment)
        self.is_random = any(node.kind == "noise" for node in nodes)
        self.buffers = Buffers(nodes, kept)
        computed = [node for node in nodes[1:] if node.kind not in ("reshape", "feedback")]
        self.layers = [self._write_layer(node, number) for number, node in enumerate(computed, 1)]
        self.tables = [table for layer in self.layers for table in layer.tables]
        self.members = [member for layer in self.layers for member in layer.members]
        self.members += [
            Member(name, self.dtype, size) for name, size in self.buffers.sizes.items()
        ]
        self.helpers = sorted({helper for layer in self.layers for helper in layer.helpers})
        self._constants: dict[str, Any] = {}
        self._add_active_list()
        self._add_readout()
        self._add_generator()
        self._add_grey_levels()
        self._add_filter_bank()

    def render(self, template: str, **values: Any) -> str:
        """Fill in a template, in which `source` is this object and `model` its deployment."""
        return render(
            template,
            source=self,
            model=self.deployment,
            name=self.name,
            number=TYPES[self.dtype],
            NAME=self.name.upper(),
            **self._constants,
            **values,
        )

    @property
    def inputs(self) -> int:
        return math.prod(self.nodes[0].shape)

    @property
    def class_name_bytes(self) -> int:
        """The room that the longest class name takes."""
        return max((len(encode_text(name)) for name in self.deployment.class_names), default=0) + 1

    @property
    def footprint(self) -> Footprint:
        flash = sum(table.bytes for table in self.tables)
        flash += len(self.deployment.class_names) * self.class_name_bytes
        ram = 0
        for member in self.members:
            width = member.dtype.itemsize
            ram = _round_up(ram, width) + width * (member.size or 1)
        widest = max(member.dtype.itemsize for member in self.members)
        return Footprint(flash, _round_up(ram, widest))

    def _write_layer(self, node: Node, number: int) -> LayerCode:
        prefix = f"layer{number}"
        own_name = as_identifier_part(node.path.rpartition(".")[2])
        function = f"run_{prefix}_{own_name}" if own_name[:1].isalpha() else f"run_{prefix}"
        inputs = [self.buffers.of(source) for source in node.inputs]
        code = LayerCode(prefix, function, node.path, inputs, self.buffers.of(node), self.dtype)
        write_layer(node, code)
        code.title += f", with the output {list(node.shape)}"
        return code

    def _add_active_list(self) -> None:
        weights = [node.layer for node in self.nodes if node.kind == "weights"]
        layers = [
            part for layer in weights for part in layer.modules() if isinstance(part, nn.Linear)
        ]
        if layers:
            longest = max(layer.in_features for layer in layers)
            comment = "the inputs of a Linear layer that are not zero"
            self.members.append(Member("active", index_type(longest), longest, comment))

    def _add_readout(self) -> None:
        def add(name: str, size: int | None, comment: str) -> None:
            dtype = torch.int64 if self.integers else torch.float32
            self.members.append(Member(name, dtype, size, comment))

        if self.readout is None:
            return
        add("scores", self.outputs, "of the classes, of which the highest wins")
        add("steps", None, "since the reset")
        if self.readout in ("count", "first_spike", "correlation"):
            add("since_first_spike", self.outputs, "in steps, to break ties")
        if self.readout == "correlation":
            readout: Any = self.deployment.readout
            add("filtered", self.outputs, "the output spikes")
            add("product", self.outputs, "of those with the target")
            add("square", self.outputs, "of those with themselves")
            add("target_square", None, "")
            self.tables.append(Table("filtered_target", readout.filter(readout.target.float())))
            first, second = readout.filter(torch.tensor([1.0, 0.0]))
            self._constants["filter_decay"] = second / first
            self._constants["target_steps"] = len(readout.target)

    def _add_generator(self) -> None:
        if self.is_random:
            self.members.append(Member("random_words", torch.uint32, _GENERATOR_WORDS))
            self.members.append(Member("next_word", torch.int32))
            self._constants["seed"] = NOISE_SEED

    def _add_grey_levels(self) -> None:
        if self.integers and self.deployment.image_steps:
            levels = ToIntegers(self.integers.input).compute(torch.arange(256) / 255)
            self.tables.append(Table("input_of_grey_level", levels.int()))

    def _add_filter_bank(self) -> None:
        encoder = self.deployment.sound_encoder
        if encoder is None:
            return
        longest_frame = max(2, round(MAX_SAMPLE_RATE * encoder.window / 1000))
        self.members.append(Member("frame", torch.float32, longest_frame, "one window of sound"))
        self._constants["max_rate"] = MAX_SAMPLE_RATE
        self._constants["mel_corner"] = MEL_CORNER_HZ
        self._constants["oversampling"] = FFT_OVERSAMPLING


def _name_readout(deployment: Deployment) -> str | None:
    if deployment.readout is None:
        return None
    if deployment.labels_each_step:
        return "latest"
    if type(deployment.readout) not in _READOUTS:
        raise ExportError(
            f"the readout of this {deployment.title} ({type(deployment.readout).__name__}): C has "
            f"only {', '.join(kind.__name__ for kind in _READOUTS)}; choose one of those"
        )
    if isinstance(deployment.readout, CorrelationReadout) and is_integer(deployment.network):
        raise ExportError(
            f"the readout of this {deployment.title}: a correlation has no integer form; set "
            'its `readout` to "count"'
        )
    return _READOUTS[type(deployment.readout)]


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
