"""The conv-to-spike network of Kulkarni and Rajendran (Neural Networks 103, 2018)."""

import math
from typing import TYPE_CHECKING, get_args

import torch
from torch import Tensor, nn

from ..._checks import NON_NEGATIVE, NUMBER, POSITIVE, check, has_values
from ..._modification_checks import is_unmodified
from ...backends import (
    Unfusable,
    fall_back_on_failure,
    fallback_reporter,
    on_cpu_route,
    selected_backend,
)
from ...containers import Sequential
from ...encoding import PixelEncoder
from ...learning.rule import check_plain_weight
from ...neurons.lif import LIF
from ...readout import CorrelationReadout, CountReadout, FirstSpikeReadout
from ...synapses.decay_current import DecayCurrent
from ...synapses.double_exponential import DoubleExponential
from ...synapses.filter_bank import FilterBank
from ...synapses.recurrent import LateralInhibition
from ..classifier import Classifier, Response
from . import reference_path
from .gpu_path import GpuPath, images_per_group
from .network_protocol import Variant

if TYPE_CHECKING:
    from .cpu_path import CpuPath

_MAX_STEPS = 100_000
_REFRACTORY_MS = 3.0
_KERNEL_AREA_MS = 5.0 - 1.25  # the integral of the synaptic kernel, exp(−t / 5) − exp(−t / 1.25)


class ConvSpikeNet(Classifier):
    """Kulkarni and Rajendran's three-layer spiking digit classifier, which learns by NormAD.

        pixels → LIF → fixed filters → LIF → dense weights → LIF with lateral inhibition

    The defaults give the published network: 784, 8112 and 10 neurons, run for 1000 steps of 0.1 ms.
    Only `output.weight` [classes, hidden neurons] is learned. It is in pA and starts at zero.

    Args:
        variant: what the filters are applied to. With "full", it is the input spikes after the
            synaptic kernel. With "raw", it is the input spikes themselves. With "decay", the image
            is filtered once, and the result drives the hidden neurons as a decaying current.
        image_size: the length of a side, or (height, width), in pixels.
        classes: the number of output neurons.
        filters: [filters, rows, columns] in pA, which are copied. The default is the twelve
            published filters.
        padding: the number of silent pixels added on each side of the image.
        gain: a factor on the hidden neurons' input current. The default is 1 for "full", the area
            of the synaptic kernel in steps for "raw", and 50 for "decay".
        dt: the time step, in ms.
        duration: how long each image is shown, in ms. The default is 100, or 30 for "decay".
        tau: the time constant of the current in the "decay" variant, in ms.
        inhibition: the weight between output neurons, in pA.
        target_start: the time of the first spike in the target train, in ms.
        target_period: the interval between target spikes, in ms. It is rounded up to whole steps,
            and to the shortest interval that the refractory period allows.
        readout: the readout that `predict` uses, which is "count", "correlation" or "first_spike".

    Example:
        >>> net = snn.load("paper")  # a trained ConvSpikeNet
        >>> images, labels = snn.mnist_sample("test")
        >>> net(images[:3]).shape  # output spikes for 1000 steps
        torch.Size([1000, 3, 10])
        >>> net.predict(images[:3]).tolist(), labels[:3].tolist()
        ([7, 2, 1], [7, 2, 1])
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
        if duration is None:
            duration = 30.0 if variant == "decay" else 100.0
        target = _make_target_train(target_start, target_period, duration, dt)
        readouts = {
            "count": CountReadout(),
            "correlation": CorrelationReadout(target, dt=dt),
            "first_spike": FirstSpikeReadout(),
        }
        super().__init__(image_size, classes, readouts, readout)
        self.variant = variant
        self.dt = dt
        self.steps = len(target)
        if gain is None:
            default_gains = {"full": 1.0, "raw": _KERNEL_AREA_MS / dt, "decay": 50.0}
            gain = default_gains[variant]
        check("gain", gain, NUMBER)

        self.encoder = PixelEncoder()
        self.input = _make_neuron(dt)
        if filters is not None:
            filters = _copy_filters(filters, target.device)
        self.filters = FilterBank(filters, padding)
        if variant == "decay":
            self.hidden = Sequential(synapse=DecayCurrent(tau, gain, dt), neuron=_make_neuron(dt))
        elif variant == "full":
            self.filters.weight.data *= gain
            self.hidden = Sequential(synapse=DoubleExponential(dt=dt), neuron=_make_neuron(dt))
        else:
            self.filters.weight.data *= gain
            self.hidden = Sequential(neuron=_make_neuron(dt))
        self.hidden_shape = tuple(self.filters(torch.zeros(self.image_size)).shape)
        self.output = nn.Linear(math.prod(self.hidden_shape), classes, bias=False)
        nn.init.zeros_(self.output.weight).requires_grad_(False)
        self.output_neurons = LateralInhibition(
            Sequential(synapse=DoubleExponential(dt=dt), neuron=_make_neuron(dt)), inhibition
        )

    @property
    def target(self) -> Tensor:
        """The spike train [T] that the output neuron of the correct class is trained to fire."""
        return self.readouts["correlation"].target  # type: ignore[return-value]

    def forward(self, images: Tensor) -> Tensor:
        """Run the network, and return its output spikes [T, B, classes].

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].
        """
        return self._simulate(self._to_pixels(images), with_counts=False).output

    def simulate(self, images: Tensor) -> Response:
        """Run the network, and return its output spikes and the spike count of each neuron.

        The layers are named "input", "hidden" and "output".

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].
        """
        return self._simulate(self._to_pixels(images), with_counts=True)

    @torch.no_grad()
    def hidden_counts(self, images: Tensor) -> Tensor:
        """Return the spike count of each hidden neuron, as [B, filters, rows, columns].

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].

        Example:
            >>> image = torch.zeros(1, 28, 28)
            >>> image[0, :, 14] = 1.0  # a vertical line
            >>> counts = snn.models.ConvSpikeNet().hidden_counts(image)
            >>> counts.shape, int(counts.sum((0, 2, 3)).argmax())  # filter 0 is a vertical line
            (torch.Size([1, 12, 26, 26]), 0)
        """
        batches = self._to_pixels(images).split(self.images_at_a_time)
        return torch.cat([self.simulate(batch).counts["hidden"] for batch in batches])

    @torch.no_grad()
    def learn(self, images: Tensor, labels: Tensor, learning_rate: float = 200.0) -> Tensor:
        """Train the output weights on labelled images, with one NormAD update after each image.

        The images are taken in order. In `eval()` mode the weights do not change.

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].
            labels: their classes [B].
            learning_rate: the size of the update for one missing or extra spike, in pA.

        Returns:
            The output spikes [T, B, classes] that each image gave before its own update.

        Example:
            >>> images, labels = snn.mnist_sample("test")
            >>> net = snn.models.ConvSpikeNet()
            >>> net.predict(images[:3]).tolist()  # the weights are zero, so no output neuron fires
            [-1, -1, -1]
            >>> for epoch in range(5):
            ...     spikes = net.learn(images[:3], labels[:3])
            >>> torch.equal(net.predict(images[:3]), labels[:3])
            True
        """
        pixels = self._to_pixels(images)
        labels = self._to_labels(labels, pixels)
        check("learning_rate", learning_rate, NON_NEGATIVE)
        if not self.training or not len(pixels):
            return self(pixels)
        check_plain_weight(self.output)
        if self._can_use_fast_path(pixels):
            with fall_back_on_failure(fallback_reporter(self)):
                return self._build_fast_path(pixels).learn(pixels, labels, float(learning_rate))
        return reference_path.learn(self, pixels, labels, float(learning_rate))

    def _predict_pixels(self, pixels: Tensor) -> Tensor:
        label = self._find_clear_winner(pixels) if pixels.shape[0] == 1 else None
        if label is None:
            return super()._predict_pixels(pixels)
        return pixels.new_full([1], label, dtype=torch.int64)

    def _find_clear_winner(self, pixels: Tensor) -> int | None:
        """The class that fires most for one image; None where the usual way has to decide.

        Switching the mode and calling the readout take longer than one image's simulation does.
        """
        if self.readout != "count" or not on_cpu_route(pixels):
            return None
        if not self._can_use_fast_path(pixels):
            return None
        readout = self.readouts["count"]
        if not (is_unmodified(self, [ConvSpikeNet]) and is_unmodified(readout, [CountReadout])):
            return None
        with fall_back_on_failure(lambda reason: None):  # the usual way reports it
            from .cpu_path import kept_cpu_path  # loads numba

            if path := kept_cpu_path(self):
                output = path.simulate(pixels, with_counts=False).output
                counts = output.numpy().sum((0, 1)).tolist()
                most = max(counts)
                return counts.index(most) if most > 0 and counts.count(most) == 1 else None
        return None

    def _first_weight(self) -> Tensor:
        """This saves the search through all modules, which is slow beside one image."""
        weight = getattr(self.filters, "weight", None)
        return weight if isinstance(weight, Tensor) else super()._first_weight()

    def _simulate(self, pixels: Tensor, with_counts: bool) -> Response:
        if self._can_use_fast_path(pixels):
            with fall_back_on_failure(fallback_reporter(self)):
                return self._build_fast_path(pixels).simulate(pixels, with_counts)
        return reference_path.simulate(self, pixels, with_counts)

    def _can_use_fast_path(self, pixels: Tensor) -> bool:
        """The fast paths need real values, and they give neither gradients nor a final state."""
        return (
            has_values(pixels)
            and len(pixels) > 0
            and not reference_path.needs_gradients_or_state(self)
            and selected_backend() != "reference"
        )

    def _build_fast_path(self, pixels: Tensor) -> "CpuPath | GpuPath":
        if on_cpu_route(pixels):
            from .cpu_path import find_cpu_path  # loads numba

            return find_cpu_path(self)
        if not images_per_group(self):
            raise Unfusable(
                "the spikes of one image would fill half of the device's memory; use fewer steps"
            )
        return GpuPath(self)


def _make_neuron(dt: float) -> LIF:
    """The paper's neuron, which all three layers use: C = 300 pF and g_L = 30 nS."""
    return LIF.from_conductance(
        300.0, 30.0, v_rest=-70.0, v_threshold=20.0, v_floor=-70.0, refractory=_REFRACTORY_MS, dt=dt
    )


def _copy_filters(filters: Tensor, device: torch.device) -> Tensor:
    """A copy for the network to scale. It is trainable only if the original is a Parameter."""
    copy = torch.as_tensor(filters).detach().to(device, copy=True)
    return nn.Parameter(copy) if isinstance(filters, nn.Parameter) else copy


def _make_target_train(start: float, period: float, duration: float, dt: float) -> Tensor:
    """A regular spike train [T], from times in ms."""
    check("target_start", start, NON_NEGATIVE)
    check("dt", dt, POSITIVE)
    check("duration", duration, POSITIVE)
    check("target_period", period, POSITIVE)
    steps = round(min(duration / dt, _MAX_STEPS + 1))  # the quotient can overflow to infinity
    if not 1 <= steps <= _MAX_STEPS:
        raise ValueError(
            f"duration / dt must be from 1 to {_MAX_STEPS:,} steps; change duration or dt"
        )
    first_step = round(start / dt)
    if first_step >= steps:
        raise ValueError(
            f"target_start ({start:g} ms) must be below the duration ({duration:g} ms)"
        )
    period_steps = math.ceil(round(period / dt, 6))  # a rounding error must not add a step
    # If target spikes are closer than the refractory period, the error never reaches zero, and
    # training ruins the weights.
    shortest_period_steps = round(_REFRACTORY_MS / dt) + 1
    spike_steps = range(first_step, steps, max(period_steps, shortest_period_steps))
    return torch.tensor([float(step in spike_steps) for step in range(steps)])
