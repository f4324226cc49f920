"""Trains a `SequenceNet` by surrogate gradients."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...data import Padded, Sequences, Shard
from ...data.examples.labels import NO_LABEL
from ...data.transforms.augmentation import distort_sequences
from ...data.transforms.sound_augmentation import SoundDistortion
from ...learning import losses
from ...models.sequence import SequenceNet
from ...neurons.symplectic_lif import SymplecticLIF
from ...runs.progress_observer import Observer
from ...synapses.delay import LearnedDelay
from ..recipe import SequenceRecipe
from .gradient import GradientLearner, Objective, parameter_group
from .input_statistics import mean_and_deviation, sample_steps

_SOUND_KEYS = {"pitch", "room", "margin", "colour", "noise"}  # of [augment]
_MIN_SOUND_SPREAD = 0.15  # in levels
_SPIKE_CHECK_SEQUENCES = 512
_SPIKE_CHECK_VALUES = 10_000  # This many values of a sequence tell whether it holds spikes.

# A delay is learned as a kernel that is spread over several steps, and that narrows over time.
_FINAL_DELAY_WIDTH = 0.3  # steps
_NARROWING_END = 0.5  # the fraction of the run after which the kernels have that width
_DELAY_LEARNING_END = 0.8  # the fraction after which the delays are fixed at whole steps


class SequenceObjective(Objective):
    def forward(self, batch: Padded) -> tuple[Tensor, Tensor]:
        model, settings = self.model, self.settings
        x, lengths, labels = batch
        if settings.rate_penalty:
            output, spike_counts = model.simulate(x, lengths)
        else:
            output, spike_counts = model(x), {}
        if model.per_step:
            loss, correct = self._score_steps(output, labels, count_labelled_steps(labels))
        else:
            loss = losses.potential_loss(
                output, labels, smoothing=settings.smoothing, lengths=lengths
            )
            correct = model.readouts[model.readout](output.detach(), lengths).labels == labels
        return self._add_rate_penalty(loss, spike_counts, lengths[:, None]), correct.sum()

    def _score_steps(
        self, output: Tensor, labels: Tensor, labelled_steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the loss, and each sequence's correct steps as a fraction of `labelled_steps`."""
        # [1, classes, T, batch], since softmax is several times slower along a short last axis.
        logits = output.float().permute(2, 0, 1).contiguous()[None]
        step_losses = nn.functional.cross_entropy(
            logits,
            labels[None],
            ignore_index=NO_LABEL,
            reduction="none",
            label_smoothing=self.settings.smoothing,
        )[0]
        loss = (step_losses.sum(0) / labelled_steps).mean()
        correct_steps = (logits[0].max(0).indices == labels).sum(0)
        return loss, correct_steps / labelled_steps


class SequenceLearner(GradientLearner):
    """Learns the weights, the neuron parameters and the delays, with gradient clipping."""

    model: SequenceNet
    max_skipped_batches = 20  # Over a long recurrence, even a healthy gradient may overflow.

    @staticmethod
    def build(recipe: SequenceRecipe) -> SequenceNet:
        return SequenceNet(**recipe.model.network_arguments())

    def prepare(self, training: Sequences, observer: Observer) -> None:
        """Make the model standardise its input, unless that is spikes, which should stay sparse."""
        items = training.items[:_SPIKE_CHECK_SEQUENCES]
        if training.signal == "events" or all(map(_holds_spikes, items)):
            return
        centre, spread = mean_and_deviation(sample_steps(training))
        if training.signal == "sound":  # or the noise in a nearly silent band would drown the rest
            spread = spread.clamp(min=_MIN_SOUND_SPREAD)
        self.model.centre.copy_(centre)
        self.model.spread.copy_(spread)

    def draw_examples(self, training: Sequences, class_names: list[str] | None) -> bytes:
        from ..example_figures import draw_sequences  # matplotlib is slow to import

        return draw_sequences(training, class_names)

    def augment(self, batch: Padded, generator: torch.Generator, shard: Shard) -> Padded:
        limits = self.recipe.augment.model_dump(exclude={"plain_epochs", *_SOUND_KEYS})
        return distort_sequences(batch, generator, shard=shard, sound=self._sound, **limits)

    @cached_property
    def _sound(self) -> SoundDistortion | None:
        if self.recipe.model.signal != "sound":
            return None
        limits = self.recipe.augment.model_dump(include=_SOUND_KEYS)
        return SoundDistortion(self.recipe.model.build_encoder(), **limits)

    def _apply_schedule(self, fraction_done: float) -> None:
        """Set the learning rate and the width of the delays' kernels."""
        super()._apply_schedule(fraction_done)
        for layer in self._find_layers(LearnedDelay):
            layer.width = self._delay_width(layer, fraction_done)

    def _delay_width(self, layer: LearnedDelay, fraction_done: float) -> float:
        if fraction_done >= _DELAY_LEARNING_END:
            return 0
        initial_width = layer.longest / 2
        final_width = _FINAL_DELAY_WIDTH * layer.dt
        exponent = min(1.0, fraction_done / _NARROWING_END)
        return initial_width * (final_width / initial_width) ** exponent

    def _parameter_groups(self) -> list[dict[str, Any]]:
        settings = self.recipe.learning
        gain = self.recipe.model.gain
        *hidden_layers, output_layer = self._find_layers(nn.Linear)
        weights = [layer.weight for layer in hidden_layers]
        biases = [layer.bias for layer in hidden_layers if layer.bias is not None]
        delays = [layer.delay for layer in self._find_layers(LearnedDelay)]
        delay_scale = settings.delay_rate / settings.learning_rate * self.model.dt
        groups = [
            parameter_group(weights, gain, settings.weight_decay),
            parameter_group(biases, gain),
            parameter_group(output_layer.parameters()),
            parameter_group(delays, delay_scale),
        ]
        for name, (low, high) in self.model.ranges.items():
            parameters = [getattr(neurons, name) for neurons in self._find_layers(SymplecticLIF)]
            groups.append(parameter_group(parameters, high - low))
        return groups

    def _build_objective(self) -> nn.Module:
        return SequenceObjective(self.model, self.settings)

    def _update_parameters(self, gradient_norm: Tensor) -> None:
        max_norm = self.recipe.learning.clip
        nn.utils.clip_grads_with_norm_(self.model.parameters(), max_norm, gradient_norm)
        super()._update_parameters(gradient_norm)
        for neurons in self._find_layers(SymplecticLIF):
            for name, (low, high) in self.model.ranges.items():
                getattr(neurons, name).data.clamp_(low, high)
        for layer in self._find_layers(LearnedDelay):
            if not layer.width:  # round to whole steps
                layer.delay.data.div_(layer.dt).round_().mul_(layer.dt)

    def _find_layers(self, layer_class: type) -> list[Any]:
        return [layer for layer in self.model.modules() if isinstance(layer, layer_class)]


def count_labelled_steps(labels: Tensor) -> Tensor:
    """For labels [T, batch], the number in each sequence, but at least 1."""
    return (labels != NO_LABEL).sum(0).clamp(min=1)


def _holds_spikes(sequence: np.ndarray) -> bool:
    return set(sequence.flat[:_SPIKE_CHECK_VALUES]) <= {-1, 0, 1}
