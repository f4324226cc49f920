"""The conv-to-spike network of Kulkarni and Rajendran (Neural Networks 103, 2018)."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Literal, get_args

import torch
from torch import Tensor, nn

from ..._checks import NON_NEGATIVE, NUMBER, POSITIVE, check, has_values
from ..._torch_utils import no_autocast
from ...backends import (
    Unfusable,
    fall_back_on_failure,
    fallback_reporter,
    on_cpu_route,
    selected_backend,
)
from ...containers import Sequential
from ...core.call_context import context
from ...core.neuron import Neuron
from ...core.state import State, working_dtype
from ...encoding import PixelEncoder
from ...learning.normad import NormAD
from ...learning.rule import check_plain_weight
from ...neurons.lif import LIF
from ...readout import CorrelationReadout, CountReadout, FirstSpikeReadout
from ...synapses.decay_current import DecayCurrent
from ...synapses.double_exponential import DoubleExponential
from ...synapses.filter_bank import FilterBank
from ...synapses.recurrent import LateralInhibition
from ..classifier import Classifier, Response
from .gpu_path import GroupPath, images_in_a_group

if TYPE_CHECKING:
    from .event_path import EventPath

Variant = Literal["full", "raw", "decay"]

_CHUNK_ELEMENTS = 1 << 22  # hidden neuron-steps that the plain path holds at once
_MOST_STEPS = 100_000
_REFRACTORY = 3.0  # ms


class ConvSpikeNet(Classifier):
    """Pixels → LIF → fixed filters → LIF → dense weights → LIF with lateral inhibition.

    The defaults are the published network: 784, 8112 and 10 neurons, for 1000 steps of 0.1 ms.
    Only `output.weight` [classes, hidden neurons], in pA, is learned; it starts at zero.

    Args:
        variant: what the filters see. "full": input spikes through the synaptic kernel. "raw": the
            input spikes themselves. "decay": the image, once; the result fades as a current.
        image_size: one side, or (height, width).
        classes: the number of output neurons.
        filters: [filters, rows, columns] in pA, which are copied; the published twelve by default.
        padding: silent pixels around the image, on each side.
        gain: a factor on the hidden current. The default is 1 for "full", the kernel's area in
            steps for "raw", and 50 for "decay".
        dt: the time step, ms.
        duration: ms for each image; 100, or 30 for "decay".
        tau: ms over which the current of "decay" fades.
        inhibition: the weight between output neurons, pA.
        target_start: ms at which the right class is taught to start firing.
        target_period: ms between its spikes, rounded up to whole steps that the neuron can keep.
        readout: "count", "correlation" or "first_spike".
    """

    def __init__(
        self,
        variant: Variant = "full",
        *,
        image_size: int | tuple[int, int] = 28,
        classes: int = 10,
        filters: Tensor | None = None,
        padding: int = 0,
        gain: float | None = None,
        dt: float = 0.1,
        duration: float | None = None,
        tau: float = 5.0,
        inhibition: float = -1000.0,
        target_start: float = 10.0,
        target_period: float = 3.5,
        readout: str = "count",
    ) -> None:
        check("variant", variant, get_args(Variant))
        duration = (30.0 if variant == "decay" else 100.0) if duration is None else duration
        target = _regular_train(target_start, target_period, duration, dt)
        readouts = {
            "count": CountReadout(),
            "correlation": CorrelationReadout(target, dt=dt),
            "first_spike": FirstSpikeReadout(),
        }
        super().__init__(image_size, classes, readouts, readout)
        self.variant, self.dt, self.steps = variant, dt, len(target)
        if gain is None:
            gain = {"full": 1.0, "raw": (5.0 - 1.25) / dt, "decay": 50.0}[variant]
        check("gain", gain, NUMBER)

        self.encoder = PixelEncoder()
        self.input = _neuron(dt)
        own = (
            None
            if filters is None
            else torch.as_tensor(filters).detach().to(target.device, copy=True)
        )
        if own is not None and isinstance(filters, nn.Parameter):
            own = nn.Parameter(own)
        self.filters = FilterBank(own, padding)
        if variant == "decay":
            self.hidden = Sequential(synapse=DecayCurrent(tau, gain, dt), neuron=_neuron(dt))
        else:
            self.filters.weight.data *= gain
            synapse = {"synapse": DoubleExponential(dt=dt)} if variant == "full" else {}
            self.hidden = Sequential(**synapse, neuron=_neuron(dt))
        self.hidden_shape = tuple(self.filters(torch.zeros(self.image_size)).shape)
        self.output = nn.Linear(torch.Size(self.hidden_shape).numel(), classes, bias=False)
        nn.init.zeros_(self.output.weight).requires_grad_(False)
        self.output_neurons = LateralInhibition(
            Sequential(synapse=DoubleExponential(dt=dt), neuron=_neuron(dt)), inhibition
        )

    @property
    def target(self) -> Tensor:
        """The train [T] that the right class is taught."""
        return self.get_buffer("readouts.correlation.target")

    def forward(self, images: Tensor) -> Tensor:
        """Output spikes [T, B, classes]."""
        return self._simulate(self._pixels(images), count=False).output

    def simulate(self, images: Tensor) -> Response:
        """Output spikes, and the counts of the layers "input", "hidden" and "output"."""
        return self._simulate(self._pixels(images), count=True)

    @torch.no_grad()
    def hidden_counts(self, images: Tensor) -> Tensor:
        """How often each hidden neuron fires: [B, filters, rows, columns]."""
        batches = self._pixels(images).split(self.images_at_a_time)
        return torch.cat([self.simulate(batch).counts["hidden"] for batch in batches])

    @torch.no_grad()
    def learn(self, images: Tensor, labels: Tensor, learning_rate: float = 200.0) -> Tensor:
        """One NormAD update (rate in pA) after each image, in order; none in `eval()` mode.

        Returns the output spikes [T, B, classes], each image's from before its own update.
        """
        pixels = self._pixels(images)
        labels = self._labels(labels, pixels)
        rule = NormAD(self.output, learning_rate, dt=self.dt)
        if not self.training or not len(pixels):
            return self(pixels)
        check_plain_weight(self.output)
        if self._may_hurry(pixels):
            with fall_back_on_failure(fallback_reporter(self)), no_autocast(pixels):
                return self._fast_path(pixels).learn(pixels, labels, rule)
        targets = nn.functional.one_hot(labels, self.classes)
        samples = zip(pixels.split(1), targets.split(1), strict=True)
        return torch.cat([self._plain_lesson(*sample, rule) for sample in samples], dim=1)

    @property
    def _differentiating(self) -> bool:
        weights = self.filters.weight, self.output.weight, *self.parameters()
        return torch.is_grad_enabled() and any(weight.requires_grad for weight in weights)

    @property
    def _in_one_piece(self) -> bool:
        return self._differentiating or context.router is not None

    def _simulate(self, pixels: Tensor, count: bool) -> Response:
        if self._may_hurry(pixels):
            with fall_back_on_failure(fallback_reporter(self)), no_autocast(pixels):
                return self._fast_path(pixels).simulate(pixels, count)
        return self._plain(pixels, count)

    def _may_hurry(self, pixels: Tensor) -> bool:
        """The fast paths give no gradients, and keep no state."""
        is_real = has_values(pixels) and len(pixels) > 0
        return is_real and not self._in_one_piece and selected_backend() != "reference"

    def _fast_path(self, pixels: Tensor) -> "EventPath | GroupPath":
        if on_cpu_route(pixels):
            from .event_path import EventPath  # loads numba

            return EventPath(self)
        if not images_in_a_group(self):
            raise Unfusable("one image's spikes would fill half of the device; use fewer steps")
        return GroupPath(self)

    def _chunks(self, pixels: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The plain path: input, hidden and output spikes, for a few time steps at a time."""
        weight = self.output.weight
        image = pixels.to(working_dtype(weight)) / 255
        length = max(1, _CHUNK_ELEMENTS // max(1, len(pixels) * weight.shape[1]))
        length = self.steps if self._in_one_piece else length
        states: list[State | None] = [None] * 3
        for start in range(0, self.steps, length):
            steps = min(length, self.steps - start)
            with nullcontext() if self._differentiating else no_autocast(image):
                if self.variant == "decay":
                    inputs = image.new_zeros(0, *image.shape)
                    drive = self.filters(image.to(weight.dtype)).expand(steps, -1, -1, -1, -1)
                else:
                    inputs, states[0], _ = self.input.run(self.encoder(image, steps), states[0])
                    drive = self.filters(inputs.to(weight.dtype))
                # As one neuron, its synapse and membrane share a kernel.
                hidden, states[1], _ = Neuron.run(self.hidden, drive, states[1])
                drive = self.output(hidden.flatten(2))
                outputs, states[2], _ = self.output_neurons.run(drive, states[2])
            yield inputs, hidden, outputs

    def _plain(self, pixels: Tensor, count: bool) -> Response:
        batch = max(1, _CHUNK_ELEMENTS // (16 * self.output.in_features))
        # Smaller batches make for longer chunks. With gradients, all is kept anyway.
        if on_cpu_route(pixels) and len(pixels) > batch and not self._in_one_piece:
            parts = [self._plain(part, count) for part in pixels.split(batch)]
            counts = {name: torch.cat([p.counts[name] for p in parts]) for name in parts[0].counts}
            return Response(torch.cat([part.output for part in parts], dim=1), counts)
        counts, outputs = {}, []
        for chunk in self._chunks(pixels):
            outputs.append(chunk[2])
            for name, spikes in zip(("input", "hidden", "output"), chunk, strict=True):
                if count and len(spikes):
                    counts[name] = spikes.sum(0, dtype=working_dtype(spikes)) + counts.get(name, 0)
        return Response(torch.cat(outputs), counts)

    def _plain_lesson(self, pixels: Tensor, wanted: Tensor, rule: NormAD) -> Tensor:
        synapse = self.output_neurons.get_submodule("neuron.synapse")
        assert isinstance(synapse, DoubleExponential)
        change, outputs, done = torch.zeros_like(self.output.weight), [], 0
        synapse_state = rule_state = None
        for _, hidden, spikes in self._chunks(pixels):
            filtered, synapse_state, _ = synapse.run(hidden.flatten(2), synapse_state)
            target = self.target[done : done + len(spikes), None, None] * wanted
            part, rule_state = rule.change(filtered, spikes, target, rule_state)
            change, done = change + part, done + len(spikes)
            outputs.append(spikes)
        self.output.weight += change
        return torch.cat(outputs)


def _neuron(dt: float) -> LIF:
    return LIF.from_conductance(
        300.0, 30.0, v_rest=-70.0, v_threshold=20.0, v_floor=-70.0, refractory=_REFRACTORY, dt=dt
    )


def _regular_train(start: float, period: float, duration: float, dt: float) -> Tensor:
    check("target_start", start, NON_NEGATIVE)
    for name, value in (("dt", dt), ("duration", duration), ("target_period", period)):
        check(name, value, POSITIVE)
    steps = round(min(duration / dt, _MOST_STEPS + 1))
    if not 1 <= steps <= _MOST_STEPS:
        raise ValueError(f"duration / dt must be from 1 to {_MOST_STEPS:,} steps; change either")
    if round(start / dt) >= steps:
        raise ValueError(
            f"target_start ({start:g} ms) must be below the duration ({duration:g} ms)"
        )
    # A train that the neuron cannot fire is an error that never ends, and ruins the weights.
    interval = max(math.ceil(round(period / dt, 6)), round(_REFRACTORY / dt) + 1)
    times = range(round(start / dt), steps, interval)
    return torch.tensor([float(step in times) for step in range(steps)])
