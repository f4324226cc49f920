"""Trains a `SequenceNet` online: eligibility traces, and an update after each chunk."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ...containers.run import run
from ...core.state import State, detach
from ...data import Padded, Shard
from ...learning import losses
from ...models.sequence import hidden_layer_names
from ...readout import mask_padding
from ...synapses.delay import LearnedDelay
from .sequence import SequenceLearner, SequenceObjective, count_labelled_steps


class _ChunkObjective(SequenceObjective):
    """The loss of the next chunk of a batch. It keeps the state from the chunks before."""

    state: State | None
    labelled_steps: Tensor  # of each sequence, in an average chunk
    output_sum: Tensor | float  # over the steps so far
    steps_so_far: Tensor | int

    def start_batch(self, batch: Padded, chunk_count: int) -> None:
        self.state = None
        self.output_sum = 0.0
        self.steps_so_far = 0
        if self.model.per_step:
            self.labelled_steps = count_labelled_steps(batch.labels) / chunk_count

    def forward(self, chunk: Padded) -> tuple[Tensor, Tensor]:
        x, lengths, labels = chunk
        layers = []
        if self.settings.rate_penalty:
            layers = [f"layers.{name}" for name in hidden_layer_names(self.model)]
        output, state, spikes = run(self.model, x, self.state, layers, eligibility=True)
        self.state = detach(state)
        if self.model.per_step:
            loss, correct = self._score_steps(output, labels, self.labelled_steps.to(x.device))
        else:
            loss, correct = self._score_mean_so_far(output, lengths, labels)
        counts = {name: mask_padding(train, lengths)[0].sum(0) for name, train in spikes.items()}
        return self._add_rate_penalty(loss, counts, lengths[:, None].clamp(min=1)), correct.sum()

    def _score_mean_so_far(
        self, output: Tensor, lengths: Tensor, labels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Score the prediction that the model would make if the sequence ended here."""
        output, steps = mask_padding(output, lengths)
        output_sum = self.output_sum + output.sum(0)
        self.output_sum = output_sum.detach()
        self.steps_so_far = self.steps_so_far + steps
        mean = output_sum / self.steps_so_far.clamp(min=1)
        loss = losses.potential_loss(mean[None], labels, smoothing=self.settings.smoothing)
        return loss, mean.argmax(1) == labels


class OnlineLearner(SequenceLearner):
    """Learns from each batch chunk by chunk, so that its memory does not grow with T."""

    def __init__(self, recipe: Any, model: Any) -> None:
        delays = [layer for layer in model.modules() if isinstance(layer, LearnedDelay)]
        for layer in delays:
            layer.requires_grad_(False)
        self.chunk_objective = _ChunkObjective(model, recipe.learning)
        super().__init__(recipe, model)
        if delays:
            self.remarks.append(
                "Eligibility traces do not reach the delays, which keep their random values."
            )

    def learn(self, batch: Any, progress: float, shard: Shard | None = None) -> dict[str, float]:
        chunk_steps = self.recipe.learning.chunk_steps
        chunk_count = math.ceil(len(batch.x) / chunk_steps)
        self.chunk_objective.start_batch(batch, chunk_count)
        means: dict[str, float] = {}
        for number in range(chunk_count):
            chunk = _take_steps(batch, number * chunk_steps, chunk_steps)
            chunk_progress = progress + number / chunk_count / self.batches_per_epoch
            metrics = super().learn(chunk, chunk_progress, shard)
            for name, value in metrics.items():
                means[name] = means.get(name, 0.0) + value / chunk_count
        # With one label for a sequence, the last chunk's metrics already cover all its steps.
        return means if self.model.per_step else metrics

    def _build_objective(self) -> nn.Module:
        return self.chunk_objective

    def _delay_width(self, layer: LearnedDelay, fraction_done: float) -> float:
        return 0


def _take_steps(batch: Padded, start: int, count: int) -> Padded:
    x = batch.x[start : start + count]
    labels = batch.labels[start : start + count] if batch.labels.dim() == 2 else batch.labels
    return Padded(x, torch.clamp(batch.lengths - start, 0, len(x)), labels)
