"""Training the conv-to-spike network by NormAD."""

import copy

import torch
from torch import Tensor, nn

from ...data import Images
from ...models.classifier import Classifier
from ...models.conv_spike.network import ConvSpikeNet
from ...synapses.filter_bank import FilterBank
from ..recipe import ConvSpikeGradientRecipe, NormADRecipe
from .base import Learner


class NormADLearner(Learner):
    batch_size = 1000  # only a unit of progress and of averaging: every image has its own update
    recipe: NormADRecipe
    model: ConvSpikeNet

    def __init__(self, recipe: NormADRecipe, model: Classifier) -> None:
        super().__init__(recipe, model)
        self.total = torch.zeros_like(self.model.output.weight, dtype=torch.float64, device="cpu")
        self.terms = 0

    @staticmethod
    def build(recipe: NormADRecipe | ConvSpikeGradientRecipe) -> ConvSpikeNet:
        options = recipe.model.model_dump(exclude_none=True)
        filters, margin = options.pop("filters"), options.pop("margin")
        if isinstance(filters, str):
            weight = FilterBank().weight
        elif len({(len(rows), len(row)) for rows in filters for row in rows}) == 1 and all(filters):
            weight = torch.tensor(filters)
        else:
            raise ValueError("model.filters must be a list of equally large rectangles")
        return ConvSpikeNet(
            filters=nn.functional.pad(weight, [margin] * 4), padding=margin, **options
        )

    def begin(self, training: Images) -> None:
        if self.recipe.model.filters == "trained":
            bank = self.model.filters.weight
            trained = _classifier_filters(training, self.model).to(bank.device)
            # The neurons are tuned to currents of the published filters' size.
            lengths = [weight.flatten(1).norm(dim=1)[:, None, None] for weight in (bank, trained)]
            bank.copy_(trained * lengths[0] / lengths[1])

    def learn(self, batch: Images, progress: float) -> dict[str, float]:
        schedule, epoch = self.recipe.learning, int(progress)
        rate = schedule.learning_rate * schedule.decay ** (epoch // schedule.decay_every)
        spikes = self.model.learn(batch.pixels, batch.labels, rate)
        if epoch >= self.recipe.epochs - schedule.average_epochs:
            self.total += self.model.output.weight.cpu()
            self.terms += 1
        labels = self.model.readouts[self.model.readout](spikes).labels.cpu()
        return {"train_accuracy": (labels == batch.labels).double().mean().item()}

    def result(self, training: Images) -> ConvSpikeNet:
        if not self.terms:
            return self.model
        averaged = copy.deepcopy(self.model)
        averaged.output.weight.copy_((self.total / self.terms).to(averaged.output.weight.dtype))
        return averaged

    def state(self) -> dict[str, Tensor]:
        return {"total": self.total, "terms": torch.tensor(self.terms)}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.total.copy_(state["total"])
        self.terms = int(state["terms"])


def _classifier_filters(training: Images, net: ConvSpikeNet) -> Tensor:
    """Dimovska's filters: those of an ordinary bias-free convolutional net, after one epoch."""
    count, rows, columns = net.filters.weight.shape
    convolution = nn.Conv2d(1, count, (rows, columns), padding=net.filters.padding, bias=False)
    dense = nn.Linear(net.output.in_features, net.classes, bias=False)
    classifier = nn.Sequential(convolution, nn.ReLU(), nn.Flatten(), dense)
    optimiser = torch.optim.Adam(classifier.parameters(), lr=3e-3)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # its sums would otherwise round differently with the thread count
    try:
        for indices in torch.randperm(len(training.labels)).split(64):
            pixels, labels = training.take(indices)
            optimiser.zero_grad()
            nn.functional.cross_entropy(classifier(pixels[:, None] / 255), labels).backward()
            optimiser.step()
    finally:
        torch.set_num_threads(threads)
    return convolution.weight.detach()[:, 0]
