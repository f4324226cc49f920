"""A digit classifier that learns without labels, after Diehl and Cook (2015)."""

import torch
from torch import Tensor, nn

from .._checks import NON_NEGATIVE, POSITIVE, check, check_count, has_values
from ..backends import fall_back_on_failure, fallback_reporter, use_event_kernels
from ..core.call_context import context
from ..core.state import working_dtype
from ..encoding import PoissonEncoder
from ..learning.stdp import STDP
from ..neurons.lif import LIF
from ..readout import CountReadout, FirstSpikeReadout
from ..synapses.recurrent import LateralInhibition
from .classifier import Classifier, Response


class STDPNet(Classifier):
    """Poisson input → plastic weights → LIF with adaptive thresholds and lateral inhibition.

    Images and each neuron's weights are scaled to length 1, so the neurons most like an image fire
    first and silence the rest. `learn` sees no labels; `name_neurons` assigns the classes after.
    The output [T, B, classes] counts the spikes of each class's neurons.

    The input is random. In `eval()` mode every image gets the same draws, so results repeat.

    Args:
        neurons: how many.
        duration: ms for each image, in steps of 1 ms.
        rate: Hz for a pixel of value 1 in the scaled image.
        threshold: the neurons' first threshold, mV.
        inhibition: mV that each spike takes from every other neuron.
        image_size: one side, or (height, width).
        classes: the number of labels.
    """

    images_at_a_time = 200
    names: Tensor

    def __init__(
        self,
        neurons: int = 1600,
        *,
        duration: float = 50.0,
        rate: float = 6000.0,
        threshold: float = 95.0,
        inhibition: float = -100.0,
        image_size: int | tuple[int, int] = 28,
        classes: int = 10,
    ) -> None:
        readouts = {"count": CountReadout(), "first_spike": FirstSpikeReadout()}
        super().__init__(image_size, classes, readouts, "count")
        check("duration", duration, POSITIVE)
        self.dt, self.steps = 1.0, check_count("duration", round(duration))
        self.encoder = PoissonEncoder(rate, generator=torch.Generator())
        inputs = self.image_size[0] * self.image_size[1]
        self.synapses = nn.Linear(inputs, check_count("neurons", neurons), bias=False)
        nn.init.uniform_(self.synapses.weight).requires_grad_(False)
        self._rescale()
        lif = LIF.from_decay(0.99, v_threshold=torch.full([neurons], float(threshold)))
        self.layer = LateralInhibition(lif, inhibition)
        self.register_buffer("names", torch.zeros(neurons, classes))

    def simulate(self, images: Tensor) -> Response:
        """The output, and the counts of the layers "input" and "excitatory"."""
        inputs, spikes = self._spikes(self._pixels(images))
        return Response(spikes @ self.names, {"input": inputs.sum(0), "excitatory": spikes.sum(0)})

    @torch.no_grad()
    def learn(
        self,
        images: Tensor,
        learning_rate: float = 0.004,
        adaptation: float = 5.0,
        target_spikes: float = 2.5,
    ) -> Tensor:
        """One batch of STDP, and returns its spike counts [B, neurons]. `eval()` changes nothing.

        Args:
            learning_rate: STDP's a_plus. Rescaling the weights takes the place of depression.
            adaptation: mV that a spike adds to its neuron's threshold. All thresholds also sink.
            target_spikes: the layer's spikes per image at which the two balance.
        """
        check("adaptation", adaptation, NON_NEGATIVE)
        check("target_spikes", target_spikes, POSITIVE)
        inputs, spikes = self._spikes(self._pixels(images))
        counts = spikes.sum(0)
        if self.training:
            STDP(self.synapses, learning_rate, 0.0, w_min=0.0, bounds="hard")(inputs, spikes)
            self._rescale()
            threshold, total = self.layer.neuron.v_threshold, counts.sum(0)
            assert isinstance(threshold, Tensor)
            threshold.add_(adaptation * (total - target_spikes * len(counts) / len(total))).clamp_(
                min=1e-3
            )
        return counts

    @torch.no_grad()
    def name_neurons(self, images: Tensor, labels: Tensor) -> None:
        """Give each neuron the class for whose images it fires most on average, if it fires."""
        pixels = self._pixels(images)
        wanted = nn.functional.one_hot(self._labels(labels, pixels), self.classes).to(self.names)
        totals = torch.zeros_like(self.names)
        for batch, classes in zip(
            *(t.split(self.images_at_a_time) for t in (pixels, wanted)), strict=True
        ):
            totals += self._spikes(batch)[1].sum(0).T @ classes
        best, names = (totals / wanted.sum(0).clamp(min=1)).max(1)
        self.names.copy_(nn.functional.one_hot(names, self.classes) * (best > 0)[:, None])

    def _rescale(self) -> None:
        self.synapses.weight /= self.synapses.weight.norm(dim=1, keepdim=True)

    def _encoded(self, scaled: Tensor) -> Tensor:
        generator, trains = self.encoder.generator, []
        assert generator is not None
        if self.training and has_values(scaled):
            generator.manual_seed(int(torch.randint(2**62, ())))
            return self.encoder(scaled, self.steps)
        for image in scaled.split(1):
            generator.manual_seed(0)
            trains.append(self.encoder(image, self.steps))
        return torch.cat(trains, dim=1)

    def _spikes(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        weight = self.synapses.weight
        scaled = nn.functional.normalize(pixels.flatten(1).to(working_dtype(weight)), dim=1)
        inputs = self._encoded(scaled).to(weight.dtype)
        is_stateless = context.router is None  # events keep no state
        if has_values(inputs) and len(pixels) and is_stateless and use_event_kernels(self, inputs):
            with fall_back_on_failure(fallback_reporter(self)):
                from .event_driven.inhibited_layer import run_events  # loads numba

                return inputs, run_events(inputs, self.synapses, self.layer)
        return inputs, self.layer(self.synapses(inputs))
