"""Training a `SequenceNet` by surrogate gradients."""

from typing import Any

import torch
from torch import Tensor, nn

from ...data import Padded, Preprocessing, Sequences
from ...data.examples.sequences import NO_LABEL
from ...data.transforms.augmentation import distort_sequences
from ...learning import losses
from ...models.sequence import SequenceNet
from ...neurons.symplectic_lif import SymplecticLIF
from ...sound import SoundEncoder
from ...synapses.delay import LearnedDelay
from ..recipe import SequenceModel, SequenceRecipe
from .gradient import GradientLearner, Objective

_OF_SOUND = {"bands", "low", "high", "window", "decibels"}
_MEASURED = 512  # sequences, for the input's mean and spread
_NARROWEST, _NARROWING, _LEARNING_DELAYS = 0.3, 0.5, 0.8  # steps; shares of the run


def sensing_of(model: SequenceModel) -> Preprocessing:
    return Preprocessing(
        SoundEncoder(**model.model_dump(include={*_OF_SOUND, "dt"})), model.trim, model.dt
    )


class _SequenceObjective(Objective):
    def forward(self, batch: Padded) -> tuple[Tensor, Tensor]:
        """With a label for each step, a sequence is right by the share of its steps that are."""
        (x, lengths, labels), net, settings = batch, self.model, self.settings
        output, counts = net.simulate(x, lengths) if settings.rate_penalty else (net(x), {})
        if net.per_step:
            # Classes first: softmax is several times faster across rows than along short ones.
            logits = output.float().permute(2, 0, 1).contiguous()[None]
            errors = nn.functional.cross_entropy(
                logits,
                labels[None],
                ignore_index=NO_LABEL,
                reduction="none",
                label_smoothing=settings.smoothing,
            )[0]
            labelled = (labels != NO_LABEL).sum(0).clamp(min=1)
            loss = (errors.sum(0) / labelled).mean()
            right = (logits[0].max(0).indices == labels).sum(0) / labelled
        else:
            loss = losses.potential_loss(
                output, labels, smoothing=settings.smoothing, lengths=lengths
            )
            right = net.readouts[net.readout](output.detach(), lengths).labels == labels
        return self._with_penalty(loss, counts, lengths[:, None]), right.sum()


class SequenceLearner(GradientLearner):
    """The delays narrow over the first half of the run, and are whole steps for its last fifth."""

    model: SequenceNet
    most_overflows = 20  # through a long recurrence, a sound network's gradient may overflow too

    @staticmethod
    def build(recipe: SequenceRecipe) -> SequenceNet:
        options = recipe.model.model_dump(exclude={*_OF_SOUND, "signal", "trim"}, exclude_none=True)
        encoder = sensing_of(recipe.model).encoder if recipe.model.signal == "sound" else None
        return SequenceNet(**options, encoder=encoder)

    def _layers(self, kind: type) -> list[Any]:
        return [layer for layer in self.model.modules() if isinstance(layer, kind)]

    def _groups(self) -> list[dict[str, Any]]:
        settings, gain = self.recipe.learning, self.recipe.model.gain
        *hidden, output = self._layers(nn.Linear)
        per_step = settings.delay_rate / settings.learning_rate * self.model.dt
        groups = [
            ([layer.weight for layer in hidden], gain, settings.weight_decay / gain),
            ([layer.bias for layer in hidden if layer.bias is not None], gain, 0.0),
            (list(output.parameters()), 1.0, 0.0),
            ([layer.delay for layer in self._layers(LearnedDelay)], per_step, 0.0),
        ]
        for name, (low, high) in self.model.ranges.items():
            groups.append(
                ([getattr(n, name) for n in self._layers(SymplecticLIF)], high - low, 0.0)
            )
        return [{"params": p, "unit": unit, "weight_decay": decay} for p, unit, decay in groups]

    def _objective(self) -> nn.Module:
        return _SequenceObjective(self.model, self.settings)

    def begin(self, training: Sequences) -> None:
        """Standardise the input, unless it is spikes, which are to stay sparse."""
        items = training.items[:_MEASURED]
        if training.signal == "events" or all(
            set(item.flat[:10_000]) <= {-1, 0, 1} for item in items
        ):
            return
        steps = torch.cat([training.dense(item) for item in items]).double()
        spread = steps.std(0, correction=0)
        self.model.centre.copy_(steps.mean(0))
        self.model.spread.copy_(torch.where(spread > 0, spread, 1))

    def distorted(self, batch: Padded, generator: torch.Generator) -> Padded:
        unsuited = () if self.recipe.model.signal == "sound" else ("colour", "noise")
        limits = self.recipe.augment.model_dump(exclude={"plain_epochs", *unsuited})
        return distort_sequences(batch, generator, **limits)

    def step(self, batch: Any, progress: float) -> tuple[Tensor, Tensor]:
        done = progress / self.recipe.epochs
        for layer in self._layers(LearnedDelay):
            first, last = layer.longest / 2, _NARROWEST * layer.dt
            narrowed = first * (last / first) ** min(1.0, done / _NARROWING)
            layer.width = narrowed if done < _LEARNING_DELAYS else 0
        return super().step(batch, progress)

    def _update(self, norm: Tensor) -> None:
        nn.utils.clip_grads_with_norm_(self.model.parameters(), self.recipe.learning.clip, norm)
        super()._update(norm)
        for neurons in self._layers(SymplecticLIF):
            for name, ends in self.model.ranges.items():
                getattr(neurons, name).data.clamp_(*ends)
        for layer in self._layers(LearnedDelay):
            if not layer.width:
                layer.delay.data.div_(layer.dt).round_().mul_(layer.dt)
