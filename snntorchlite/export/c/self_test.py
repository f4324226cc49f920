"""Records inputs, and PyTorch's outputs for them, in a program that checks the exported model."""

import math
from typing import Any

import torch
from torch import Tensor

from ...graph.stepping.evaluation import run_steps
from ...integer.layers import ToIntegers
from ...sound import SoundEncoder
from .model_source import ModelSource
from .syntax import Table

_RECORDINGS = 3
_MAX_VALUES = 24_000  # of all recordings together, which is 96 kB of flash
_SOUND_STEPS = 8


def write_self_test(source: ModelSource) -> str:
    deployment = source.deployment
    x = _choose_recordings(deployment.example)
    is_constant = bool((x == x[0]).all())
    values_per_step = source.outputs + (0 if is_constant else source.inputs)
    steps = max(1, min(len(x), _MAX_VALUES // (_RECORDINGS * values_per_step)))
    output = _record_output(source, x if deployment.image_steps else x[:steps])

    def by_recording(values: Tensor) -> Tensor:
        return values.transpose(0, 1).reshape(_RECORDINGS, len(values), -1).float()

    inputs = by_recording(x[:1] if is_constant else x[:steps])
    outputs = by_recording(output[:steps])
    if source.integers:
        inputs = ToIntegers(source.integers.input).compute(inputs).int()
        outputs = (outputs / source.integers.output.unit).int()
    tables = [Table("recorded_inputs", inputs), Table("recorded_outputs", outputs)]
    if deployment.image_steps and deployment.readout:
        tables.append(Table("recorded_images", (255 * by_recording(x[:1])).round().byte()))
        tables.append(Table("recorded_labels", deployment.readout(output).labels.int()))
    sound: dict[str, Any] = {}
    if deployment.sound_encoder:
        samples, rate = _make_chirp(deployment.sound_encoder)
        levels = deployment.sound_encoder(samples.float(), rate)
        sound = {"samples": len(samples), "rate": rate, "steps": len(levels)}
        sound["tables"] = Table("recorded_sound", samples), Table("recorded_levels", levels)
    return source.render(
        "selftest.c",
        tables=tables,
        recordings=_RECORDINGS,
        steps=steps,
        is_constant=is_constant,
        sound=sound,
    )


def _choose_recordings(example: Tensor) -> Tensor:
    """The first samples. If there are too few, they are used again from a later step on."""
    steps, batch = example.shape[:2]
    recordings = []
    for number in range(_RECORDINGS):
        start = number // batch * steps // _RECORDINGS
        recordings.append(example[:, number % batch].roll(-start, 0))
    return torch.stack(recordings, 1)


def _record_output(source: ModelSource, x: Tensor) -> Tensor:
    """The network's own output or, if that is random, its output with the C code's numbers."""
    if not source.is_random:
        output = source.deployment.run(x)
        if torch.equal(output, source.deployment.run(x)):  # the initial state may be random too
            return output
    return torch.stack([run_steps(source.nodes, sample) for sample in x.unbind(1)], 1)


def _make_chirp(encoder: SoundEncoder) -> tuple[Tensor, int]:
    """A tone that rises through all of the encoder's bands, as int16, and its sample rate."""
    rate = min(max(8000, math.ceil(2 * encoder.high)), 48_000)
    count = math.ceil(_SOUND_STEPS * encoder.dt * rate / 1000)
    frequencies = torch.linspace(encoder.low, encoder.high, count, dtype=torch.float64)
    return (10_000 * torch.sin(2 * math.pi * frequencies.cumsum(0) / rate)).short(), rate
