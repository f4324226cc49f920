"""Long's scalable network: sheets of neurons that listen to rectangular patches."""

import json
import os
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Self

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from .._checks import FRACTION, check_count
from .._files import replacing
from .._memory import require_memory
from ..backends import fall_back_on_failure, fallback_reporter, use_event_kernels
from ..core.neuron import Neuron, starting_state
from ..core.parameters.module import ParameterModule
from ..core.state import State, checked_state, working_dtype
from ..encoding import ConstantEncoder, pixel_levels
from ..kernels.events.counter_random import key_of
from ..kernels.events.long_rule import LEVELS, OLDEST
from ..neurons.lif import LIF
from ..synapses.patch_connections import PatchConnections, Shape, Sheet, patches_of, synapse_count
from .recording import Recording, joined

FORMAT_VERSION = 1
_BYTES_PER_NEURON = 150  # patches, state, and one step's spikes; the copies made on the way
_WEIGHTS_AT_A_TIME = 1 << 24


class PatchNetwork(ParameterModule):
    """2-D layers in which each neuron listens to one patch of any layer: I = (α / N) Σ w · spike.

    Layer 0 is driven by an image. An earlier layer's spikes arrive in the same step; those of a
    neuron's own layer, or a later one, in the next. Neurons are numbered layer by layer and row by
    row, from `starts[layer]`. On the CPU it is event-driven and threaded; elsewhere it is plain
    PyTorch. It has no batch and no gradients.

    Outside `eval()` mode it learns by the rule of `LongRule`, in integers: each neuron's sum of
    weights stays exact, and a change under one level happens with that probability.

    Args:
        input_shape: (rows, columns) of the image.
        layers: the plans of layers 1, 2, ...
        neuron: the model of all layers. By default a LIF with R = 0.04 GΩ, C = 200 pF, a threshold
            of 20 mV, a refractory period of 2 ms, and dt = 0.1 ms.
        input_gain: the current into layer 0 for a white pixel, pA.
        learning_rate: from 0 to 1.
        seed: decides the first weights and the rule's rounding.
    """

    learning_rate: float
    seed: Tensor

    def __init__(
        self,
        input_shape: Shape,
        layers: Sequence[Sheet],
        *,
        neuron: Neuron | None = None,
        input_gain: float = 1000.0,
        learning_rate: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        given = input_shape, *(layer.shape for layer in layers)
        self.shapes = [
            (check_count("rows", rows), check_count("columns", columns)) for rows, columns in given
        ]
        self.starts = [0, *accumulate(rows * columns for rows, columns in self.shapes)]
        counts = [
            synapse_count(layer, number, self.shapes) for number, layer in enumerate(layers, 1)
        ]
        what = f"{self.starts[-1]:,} neurons with {sum(counts):,} synapses"
        require_memory(
            sum(counts) + _BYTES_PER_NEURON * self.starts[-1], what, "use smaller layers or patches"
        )
        if self.starts[-1] + len(given) >= 2**31:
            raise ValueError("a network holds fewer than 2³¹ neurons")
        if not isinstance(neuron, Neuron | None):
            raise TypeError(f"expected a neuron such as snn.LIF(), got {type(neuron).__name__}")
        self.neuron = (
            LIF(8.0, 0.04, v_threshold=20.0, refractory=2.0, dt=0.1) if neuron is None else neuron
        )
        self.encoder = ConstantEncoder(input_gain)
        self._add_setting("learning_rate", learning_rate, FRACTION)
        self.register_buffer("seed", torch.tensor(check_count("seed", seed, 0)))
        generator = np.random.default_rng(seed)
        self.connections = nn.ModuleDict()
        for number, (layer, count) in enumerate(zip(layers, counts, strict=True), 1):
            weight = _random_weights(count, layer.weights, generator)
            patches = patches_of(layer, number, self.shapes)
            self.connections[str(number)] = PatchConnections(patches, weight, layer.alpha)

    def layer(self, number: int) -> PatchConnections:
        """The synapses onto a layer, from 1: its `patches`, `weight` and `weights_of(neuron)`."""
        if not 1 <= number < len(self.shapes):
            raise IndexError(f"the layers with synapses are 1 to {len(self.shapes) - 1}")
        return self.connections[str(number)]  # type: ignore[return-value]

    def forward(self, steps: int, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The steps and neurons of the spikes of a run from rest."""
        return self.run(steps, frames)[:2]

    @torch.no_grad()
    def run(self, steps: int, frames: Tensor, state: State | None = None) -> Recording:
        """Show an image [H, W], or each of the frames [F, H, W], for `steps`.

        Pixels are uint8, or floats in [0, 1]. For a stream, pass each run's state to the next.
        """
        check_count("steps", steps, 0)
        if frames.dim() not in (2, 3) or frames.shape[-2:] != self.shapes[0]:
            size = "{}, {}".format(*self.shapes[0])
            raise ValueError(f"frames must be [{size}] or [F, {size}], got {list(frames.shape)}")
        like = self.encoder.gain.to(working_dtype(self.encoder.gain))
        currents = self.encoder(
            pixel_levels(frames).to(like.device).reshape(-1, *self.shapes[0]), 1
        )[0].to(like)
        layers = [starting_state(self.neuron, like.new_zeros(shape)) for shape in self.shapes]
        rest = {f"{n}.{name}": value for n, own in enumerate(layers) for name, value in own.items()}
        rest["clock"] = like.new_zeros((), dtype=torch.int64)
        rest["ages"] = like.new_full([self.starts[-1]], OLDEST, dtype=torch.int32)
        state = rest if state is None else checked_state(state, rest)
        layers = [{name: state[f"{n}.{name}"] for name in own} for n, own in enumerate(layers)]
        ages, clock, events = state["ages"].clone(), int(state["clock"]), None
        if use_event_kernels(self, like):
            self._check()
            with fall_back_on_failure(fallback_reporter(self)):
                from .event_driven.patch_network import Parts, run_events  # loads numba

                links = [self.layer(number) for number in range(1, len(self.shapes))]
                rate, sheets = self.learning_rate * self.training, self._sheets()
                parts = Parts(
                    self.neuron, self.shapes, self.starts, sheets, links, rate, int(self.seed)
                )
                events = run_events(parts, steps, currents, layers, ages, clock)
        if events is None:
            events = self._plain(steps, currents, layers, ages, clock)
        state = {
            f"{n}.{name}": value for n, own in enumerate(layers) for name, value in own.items()
        }
        state |= {"clock": rest["clock"] + clock + steps * len(currents), "ages": ages}
        return Recording(*joined(events, like.device), state, {})

    def fan_outs(self) -> dict[str, Tensor]:
        """Each neuron's number of synapses, layer by layer."""
        # Mark each patch's corners; sums along both axes then count the patches over a neuron.
        marks = torch.zeros(
            len(self.shapes),
            *(max(sizes) + 1 for sizes in zip(*self.shapes, strict=True)),
            dtype=torch.int64,
        )
        for number in range(1, len(self.shapes)):
            layer, top, bottom, left, right = self.layer(number).patches.cpu().long().T
            for row, column, sign in (
                (top, left, 1),
                (top, right, -1),
                (bottom, left, -1),
                (bottom, right, 1),
            ):
                marks.index_put_((layer, row, column), torch.tensor(sign), accumulate=True)
        counts = marks.cumsum(1).cumsum(2)
        return {
            str(n): counts[n, :rows, :columns].flatten()
            for n, (rows, columns) in enumerate(self.shapes)
        }

    def _sheets(self) -> Tensor:
        """Each layer's first neuron and width."""
        rows = [(start, shape[1]) for start, shape in zip(self.starts, self.shapes, strict=False)]
        return torch.tensor(rows, device=self.seed.device)

    def _plain(
        self, steps: int, currents: Tensor, layers: list[State], ages: Tensor, clock: int
    ) -> list[Tensor]:
        """Changes `layers` and `ages` in place, and returns the events."""
        sheets, key, events = self._sheets(), key_of(int(self.seed)), []
        for t in range(steps * len(currents)):
            for number, shape in enumerate(self.shapes):
                first, last = self.starts[number : number + 2]
                links = self.layer(number) if number else None
                current = links.current(ages, sheets).view(shape) if links else currents[t // steps]
                spikes, layers[number] = self.neuron.step(current, layers[number])
                fired, older = (
                    spikes.flatten().nonzero()[:, 0],
                    (ages[first:last] + 1).clamp(max=OLDEST),
                )
                if links and self.training and self.learning_rate:
                    lesson = self.learning_rate, key, (clock + t) * len(ages) + first
                    links.learn(fired, older, ages, sheets, lesson)
                ages[first:last] = older.index_fill(0, fired, 0)
                events.append(torch.stack([torch.full_like(fired, clock + t), first + fired]))
        return events

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the network, but not a run's state, to a safetensors file."""
        metadata = {
            "patch_format_version": str(FORMAT_VERSION),
            "shapes": json.dumps(self.shapes),
            "neuron": type(self.neuron).__name__,
        }
        tensors = {name: tensor.cpu().contiguous() for name, tensor in self.state_dict().items()}
        with replacing(Path(path)) as partial:
            safetensors.torch.save_file(tensors, partial, metadata)

    @classmethod
    def load(cls, path: str | os.PathLike[str], neuron: Neuron | None = None) -> Self:
        """Read what `save` wrote. If it had a `neuron` of its own, pass one of the same kind."""
        require_memory(Path(path).stat().st_size, str(path), "use a larger machine")
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                # Copies: Windows cannot replace a file while a tensor maps it.
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            version, (first, *shapes) = (
                int(metadata["patch_format_version"]),
                json.loads(metadata["shapes"]),
            )
        except (safetensors.SafetensorError, KeyError, ValueError):
            raise ValueError(
                f"{path} is truncated, or is not a patch network; save it again"
            ) from None
        if version > FORMAT_VERSION:
            raise ValueError(f"{path} has the newer format {version}; upgrade snntorchlite")
        net = cls(first, [Sheet(shape, 0.0, patch=(1, 1)) for shape in shapes], neuron=neuron)
        try:
            for number in range(1, len(net.shapes)):  # take the weights as they are, with no copy
                net.layer(number).weight = tensors[f"connections.{number}.weight"]
            if type(net.neuron).__name__ != metadata.get("neuron"):
                raise RuntimeError("another kind of neuron")
            net.load_state_dict(tensors)
        except (KeyError, RuntimeError) as error:
            raise ValueError(
                f"{path} does not fit this network; pass neuron= a {metadata.get('neuron')} "
                "like the saved one"
            ) from error
        net._check()
        return net

    def _check(self) -> None:
        """The kernel trusts the patches, which a user or a file may have changed."""
        for number, shape in enumerate(self.shapes[1:], 1):
            links = self.layer(number)
            count = synapse_count(Sheet(shape, 0.0, patch=links.patches), number, self.shapes)
            weight = links.weight
            if (weight.shape, weight.dtype, weight.is_contiguous()) != ((count,), torch.int8, True):
                raise ValueError(f"layer {number}'s patches need {count:,} weights of int8")


def _random_weights(
    count: int, bounds: tuple[float, float], generator: np.random.Generator
) -> Tensor:
    low, high = (round(bound * LEVELS) for bound in bounds)
    weights = np.empty(count, np.int8)
    for start in range(0, count, _WEIGHTS_AT_A_TIME):
        part = weights[start : start + _WEIGHTS_AT_A_TIME]
        part[:] = generator.integers(low, high, len(part), np.int8, endpoint=True)
    return torch.from_numpy(weights)
