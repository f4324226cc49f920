"""Fine-tunes the integer form of a trained model, in the arithmetic that it will run."""

from typing import Any

import torch
from torch import Tensor, nn

from ...data import Examples, Sequences, Shard
from ...integer.weights import IntegerWeights
from ...models import ConvSpikeNet, SequenceNet
from ..recipe_sections import ConvSpikeLearning, DeepLearning, GradientLearning
from .base import Learner, Network
from .gradient import (
    ConvSpikeObjective,
    GradientLearner,
    Objective,
    parameter_group,
    widen_surrogates,
)
from .sequence import SequenceLearner, SequenceObjective

_CALIBRATION_EXAMPLES = 128
_BATCH_SIZE = 32  # for a method that has no batches of its own
_MAX_GRADIENT_NORM = 1.0


def choose_calibration_samples(examples: Examples, model: Network) -> Tensor:
    """Input from which to choose the integers' exponents. The choice is always the same."""
    order = torch.randperm(len(examples.labels), generator=torch.Generator().manual_seed(0))
    count = min(_CALIBRATION_EXAMPLES, examples.test_batch_size(model))
    chosen = examples.take(order[:count])
    x = chosen.batch(slice(None)).inputs[0]
    if not isinstance(chosen, Sequences):
        return x
    # Zeros may be far outside a sensor's range, so shorter sequences repeat instead of padding.
    steps = torch.arange(len(x))[:, None] % chosen.lengths().clamp(min=1)
    return x[steps, torch.arange(x.shape[1])]


class IntegerLearner(GradientLearner):
    """Learns only weights and biases, by gradients, whichever method trained the original.

    Args:
        model: the integer network.
        original: the model that it was converted from, which the checkpoint keeps too.
        first_learner: the learner of the original, whose augmentation this one uses.
    """

    max_skipped_batches = SequenceLearner.max_skipped_batches

    def __init__(self, model: Network, original: Network, first_learner: Learner) -> None:
        self.original = original
        self.first_learner = first_learner
        if isinstance(original, ConvSpikeNet):
            widen_surrogates(model)
        recipe = first_learner.recipe
        super().__init__(recipe, model.train(), _choose_settings(recipe, original))
        self.epochs = range(recipe.float_epochs, recipe.total_epochs)

    @staticmethod
    def build(recipe: Any) -> Network:
        raise NotImplementedError("an integer network is converted from a trained one")

    def augment(self, batch: Any, generator: torch.Generator, shard: Shard) -> Any:
        return self.first_learner.augment(batch, generator, shard)

    def _parameter_groups(self) -> list[dict[str, Any]]:
        """Each layer's rate is relative to its weights' size, which the multipliers keep."""
        groups = []
        for layer in self.model.modules():
            if isinstance(layer, IntegerWeights) and layer.layer.weight.requires_grad:
                groups.append(parameter_group(layer.parameters(), layer.largest_weight))
        return groups

    def _build_objective(self) -> nn.Module:
        if isinstance(self.original, SequenceNet):
            return SequenceObjective(self.model, self.settings)
        if isinstance(self.original, ConvSpikeNet):
            return _IntegerConvSpikeObjective(self.model, self.settings)
        return Objective(self.model, self.settings)

    def _update_parameters(self, gradient_norm: Tensor) -> None:
        nn.utils.clip_grads_with_norm_(self.model.parameters(), _MAX_GRADIENT_NORM, gradient_norm)
        super()._update_parameters(gradient_norm)


class _IntegerConvSpikeObjective(ConvSpikeObjective):
    def _find_output_weights(self) -> tuple[nn.Module, float]:
        weights = self.model.layers.output
        return weights, weights.formats["output"].unit


def _choose_settings(recipe: Any, original: Network) -> GradientLearning:
    """The recipe's own loss and batch size if it learns by gradients, or else the defaults."""
    settings = getattr(recipe, "learning", None)
    if not isinstance(settings, GradientLearning):
        settings_class = ConvSpikeLearning if isinstance(original, ConvSpikeNet) else DeepLearning
        settings = settings_class(batch_size=_BATCH_SIZE)
    changes = {"learning_rate": recipe.integer.rate, "precision": "float32", "rate_penalty": 0.0}
    return settings.model_copy(update=changes)
