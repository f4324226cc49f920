"""Trains the output layer of a `ConvSpikeNet` by NormAD."""

import copy

import torch
from torch import Tensor, nn

from ...data import Images, Shard
from ...models.conv_spike.network import ConvSpikeNet
from ...runs.progress_observer import Observer
from ...synapses.filter_bank import FilterBank
from ..recipe import ConvSpikeGradientRecipe, NormADRecipe
from ..recipe_sections import ConvSpikeModel, NormADModel
from .base import Learner
from .filter_training import train_filters

_FILTER_KEYS = {"filters", "margin", "filter_count", "filter_size"}


class NormADLearner(Learner):
    """Updates the weights after every image, and may average them over the last epochs."""

    batch_size = 1000  # sets only how often progress is shown and the weights enter the average
    recipe: NormADRecipe
    model: ConvSpikeNet

    def __init__(self, recipe: NormADRecipe, model: ConvSpikeNet) -> None:
        super().__init__(recipe, model)
        self.weight_sum = torch.zeros_like(model.output.weight, dtype=torch.float64, device="cpu")
        self.summed_batches = 0

    @staticmethod
    def build(recipe: NormADRecipe | ConvSpikeGradientRecipe) -> ConvSpikeNet:
        if isinstance(recipe, NormADRecipe):
            _check_filter_keys(recipe)
        settings = recipe.model
        filters = nn.functional.pad(_initial_filters(settings), [settings.margin] * 4)
        options = settings.model_dump(exclude=_FILTER_KEYS, exclude_none=True)
        return ConvSpikeNet(filters=filters, padding=settings.margin, **options)

    def prepare(self, training: Images, observer: Observer) -> None:
        if self.recipe.model.filters == "trained":
            filters = train_filters(self.recipe, self.model, training, observer)
            self.model.filters.weight.copy_(filters)

    def learn(self, batch: Images, progress: float, shard: Shard | None = None) -> dict[str, float]:
        settings = self.recipe.learning
        epoch = int(progress)
        rate = settings.learning_rate * settings.decay ** (epoch // settings.decay_every)
        spikes = self.model.learn(batch.pixels, batch.labels, rate)
        if epoch >= self.recipe.epochs - settings.average_epochs:
            self.weight_sum += self.model.output.weight.cpu()
            self.summed_batches += 1
        predicted = self.model.readouts[self.model.readout](spikes).labels.cpu()
        return {"train_accuracy": (predicted == batch.labels).double().mean().item()}

    def final_model(self, training: Images) -> ConvSpikeNet:
        if not self.summed_batches:
            return self.model
        averaged = copy.deepcopy(self.model)
        mean_weight = self.weight_sum / self.summed_batches
        averaged.output.weight.copy_(mean_weight.to(averaged.output.weight.dtype))
        return averaged

    def state_dict(self) -> dict[str, Tensor]:
        return {"total": self.weight_sum, "terms": torch.tensor(self.summed_batches)}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.weight_sum.copy_(state["total"])
        self.summed_batches = int(state["terms"])


def _check_filter_keys(recipe: NormADRecipe) -> None:
    model = recipe.model
    if model.filters != "trained":
        changed = model.model_dump(exclude_defaults=True)
        changed |= recipe.learning.model_dump(exclude_defaults=True)
        for key in changed:
            if key.startswith("filter_"):
                raise ValueError(f'{key} needs model.filters = "trained"')
    elif recipe.learning.filter_method == "rate" and model.variant != "full":
        raise ValueError('filter_method "rate" needs the variant "full"; use "relu" instead')


def _initial_filters(settings: ConvSpikeModel) -> Tensor:
    filters = settings.filters
    if not isinstance(filters, str):
        shapes = {(len(rows), len(row)) for rows in filters for row in rows}
        if len(shapes) != 1 or not all(filters):
            raise ValueError("model.filters must be a list of equally large rectangles")
        return torch.tensor(filters)
    published = FilterBank().weight
    if not isinstance(settings, NormADModel):
        return published
    shape = settings.filter_count, settings.filter_size, settings.filter_size
    if shape == published.shape:
        return published
    # `prepare` replaces these. They have the norm of a published filter.
    return (published[0].norm() / settings.filter_size).expand(shape)
