"""Fits a `ReservoirNet`: its thresholds to the data's range, and its output by ridge regression."""

from typing import Any

import torch
from torch import Tensor

from ..._memory import require_memory
from ...containers.run import run
from ...data import Padded, Sequences, Shard
from ...models.reservoir import MAX_CHANNELS, ReservoirNet
from ...quantization import quantize
from ...runs.progress_observer import Observer
from ..recipe import ReservoirRecipe
from .base import Learner
from .input_statistics import mean_and_deviation, sample_steps
from .ridge import fit_ridge

_RESET_DEPTH = 1 / 6  # below the threshold, in standard deviations of the neuron's input
_MAX_VALUES = 1 << 22  # steps × sequences × neurons that are simulated at a time
_BYTES_PER_RATE = 24  # the solver needs several float32 copies


class ReservoirLearner(Learner):
    """Measures each neuron's firing rate on every sequence, and then solves for the output."""

    batch_size = 64
    recipe: ReservoirRecipe
    model: ReservoirNet

    def __init__(self, recipe: ReservoirRecipe, model: ReservoirNet) -> None:
        super().__init__(recipe, model)
        self.layers: Any = model.layers
        self.neurons = self.layers.output.in_features
        self.rates: list[Tensor] = []  # [sequences, neurons], for each batch of this epoch
        self.labels: list[Tensor] = []
        if recipe.epochs > 1 or recipe.augment != type(recipe.augment)():
            self.remarks.append(
                "This network is fitted exactly in one pass, so more epochs and the keys of "
                "[augment] change nothing."
            )

    @staticmethod
    def build(recipe: ReservoirRecipe) -> ReservoirNet:
        return ReservoirNet(**recipe.model.network_arguments())

    @torch.no_grad()
    def prepare(self, training: Sequences, observer: Observer) -> None:
        count = len(training.labels)
        size = _BYTES_PER_RATE * count * self.neurons
        require_memory(size, f"fitting {count:,} sequences", "use fewer, with --set limit=20000")
        self._fit_input(sample_steps(training), is_events=training.signal == "events")
        if bits := self.recipe.integer.weight_bits:  # so that the rest is fitted to rounded filters
            rounded: Any = quantize(self.layers, bits, per_channel=True)
            self.layers.load_state_dict(rounded.state_dict())
        self._fit_thresholds(sample_steps(training, self._compute_currents))

    def draw_examples(self, training: Sequences, class_names: list[str] | None) -> bytes:
        from ..example_figures import draw_sequences  # matplotlib is slow to import

        return draw_sequences(training, class_names)

    def augment(self, batch: Padded, generator: torch.Generator, shard: Shard) -> Padded:
        return batch

    @torch.no_grad()
    def learn(self, batch: Padded, progress: float, shard: Shard | None = None) -> dict[str, float]:
        count = max(1, _MAX_VALUES // (len(batch.x) * self.neurons))
        for start in range(0, len(batch.lengths), count):
            x, lengths, labels = batch.take(slice(start, start + count))
            spike_counts = self.model.simulate(x[: int(lengths.max())], lengths).counts["lif1"]
            self.rates.append(spike_counts.cpu() / lengths[:, None])
            self.labels.append(labels)
        return {}

    @torch.no_grad()
    def finish_epoch(self) -> dict[str, float]:
        rates, labels = torch.cat(self.rates), torch.cat(self.labels)
        self.rates, self.labels = [], []
        for_integers = self.recipe.integer.weight_bits is not None
        weight, bias, accuracy = fit_ridge(rates, labels, self.model.classes, for_integers)
        self.layers.output.weight.copy_(weight)
        self.layers.output.bias.copy_(bias)
        return {"leave_one_out_accuracy": accuracy}

    def _fit_input(self, steps: Tensor, is_events: bool) -> None:
        """Standardise the channels, and project too many onto their principal components."""
        if is_events:  # scaling each pixel would amplify those that have only noise
            centre, spread = steps.mean(0), torch.ones_like(steps[0])
        else:
            centre, spread = mean_and_deviation(steps)
        self.model.centre.copy_(centre)
        self.model.spread.copy_(spread)
        if hasattr(self.layers, "mix"):
            values = ((steps - centre) / spread).flatten(1)
            _, _, components = torch.svd_lowrank(values, min(MAX_CHANNELS, len(values)), niter=4)
            self.layers.mix.weight.zero_()[: components.shape[1]] = components.T

    def _compute_currents(self, x: Tensor) -> Tensor:
        """The neurons' input [T, neurons], for one sequence."""
        return run(self.model, x[:, None], record=["layers.flatten"]).traces["layers.flatten"][:, 0]

    def _fit_thresholds(self, currents: Tensor) -> None:
        """Give each neuron one of its own `currents` [steps, neurons] as its threshold."""
        _, deviation = mean_and_deviation(currents)
        steps = torch.randint(len(currents), (self.neurons,))
        threshold = currents[steps, torch.arange(self.neurons)]
        # A current that stays exactly at the threshold would fire as rounding decides.
        threshold += 0.01 * deviation * torch.randn(self.neurons)
        self.layers.lif1.v_threshold.copy_(threshold)
        self.layers.lif1.v_reset.copy_(threshold - _RESET_DEPTH * deviation)
