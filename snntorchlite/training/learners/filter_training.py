"""Trains a `ConvSpikeNet`'s filters by gradients, in an ANN that stands in for the network.

The ANN is a convolution, an activation and a dense layer, with no biases. Only its filters are
kept. The spiking network's output weights are then learned from zero, by NormAD.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from ..._private_api import keep_optimiser_off_the_gpu
from ...data import Images
from ...data.transforms.augmentation import distort
from ...errors import InputError
from ...models.conv_spike.network import ConvSpikeNet
from ...runs.progress_observer import Observer
from ..recipe import NormADRecipe
from .schedule import rate_factor

_LEARNING_RATE = 3e-3
_BATCH_SIZE = 64
_WEIGHT_DECAY = 0.05  # for the "rate" method
_RHEOBASE = 0.25  # in the ANN's units; the activation then saturates at five times the rheobase


class _StandIn(nn.Module):
    """The ANN. `input_of_level` [256] is its input for each grey level."""

    def __init__(
        self, model: ConvSpikeNet, input_of_level: Tensor, activation: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        count, rows, columns = model.filters.weight.shape
        padding = model.filters.padding
        self.input_of_level = input_of_level
        self.convolution = nn.Conv2d(1, count, (rows, columns), padding=padding, bias=False)
        self.activation = activation
        self.dense = nn.Linear(model.output.in_features, model.classes, bias=False)

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """The logits, and the hidden activations."""
        hidden = self.activation(self.convolution(self.input_of_level[pixels.long()][:, None]))
        return self.dense(hidden), hidden


def train_filters(
    recipe: NormADRecipe, model: ConvSpikeNet, training: Images, observer: Observer
) -> Tensor:
    """Filters [filters, rows, columns] in pA, for the model as it was built from the recipe."""
    method = _train_for_rates if recipe.learning.filter_method == "rate" else _train_with_relu
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Sums would otherwise round differently with the number of threads.
    try:
        return method(recipe, model, training, observer)
    finally:
        torch.set_num_threads(threads)


def _train_with_relu(
    recipe: NormADRecipe, model: ConvSpikeNet, training: Images, observer: Observer
) -> Tensor:
    """Dimovska's method: an ordinary ANN, whose filters are scaled to the published ones' norm."""
    ann = _StandIn(model, torch.arange(256) / 255, lambda x: x.relu().flatten(1))
    optimiser = torch.optim.Adam(ann.parameters(), lr=_LEARNING_RATE)
    _fit(ann, optimiser, recipe, training, observer)
    filters = ann.convolution.weight.detach()[:, 0]
    # The neurons are tuned to the currents that the published filters give.
    return filters * _norms(model.filters.weight.cpu()) / _norms(filters)


def _train_for_rates(
    recipe: NormADRecipe, model: ConvSpikeNet, training: Images, observer: Observer
) -> Tensor:
    """The ANN's input is the mean current, and its activation is clipped like a neuron's rate."""
    neuron = model.get_submodule("hidden.neuron")
    rheobase = float((neuron.v_threshold - neuron.v_rest) / neuron.resistance)  # type: ignore[operator]
    currents = _mean_current_of_level(model)
    if not currents.max() > 0:
        raise InputError("no pixel causes a current within model.duration; make that longer")

    def rate(current: Tensor) -> Tensor:
        channels_last = (current - _RHEOBASE).permute(0, 2, 3, 1)
        return nn.functional.hardtanh(channels_last.flatten(1), 0, 1)

    ann = _StandIn(model, currents / currents.max(), rate)
    ann.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(
        ann.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True
    )
    updates = recipe.learning.filter_epochs * math.ceil(len(training.labels) / _BATCH_SIZE)
    schedule = LambdaLR(optimiser, lambda update: rate_factor(update / updates))
    limits = recipe.augment.model_dump(exclude={"plain_epochs"})
    _fit(ann, optimiser, recipe, training, observer, schedule, limits)
    picoamps_per_unit = rheobase / _RHEOBASE / currents.max()
    return ann.convolution.weight.detach()[:, 0] * picoamps_per_unit * (recipe.model.gain or 1)


def _mean_current_of_level(model: ConvSpikeNet) -> Tensor:
    """For each grey level, the mean current in pA that a weight of 1 pA gives a hidden neuron."""
    levels = torch.arange(256, dtype=torch.uint8, device=model.output.weight.device)
    spikes = model.input.run(model.encoder(levels, model.steps)).spikes
    return model.hidden[0].run(spikes).spikes.mean(0).cpu()


def _fit(
    ann: _StandIn,
    optimiser: torch.optim.Optimizer,
    recipe: NormADRecipe,
    training: Images,
    observer: Observer,
    schedule: LambdaLR | None = None,
    distortions: dict[str, Any] | None = None,
) -> None:
    keep_optimiser_off_the_gpu(optimiser)
    settings = recipe.learning
    count = len(training.labels)
    with observer.progress("Training the filters", settings.filter_epochs * count) as advance:
        for _ in range(settings.filter_epochs):
            for indices in torch.randperm(count).split(_BATCH_SIZE):
                pixels, labels = training.take(indices)
                if distortions:
                    pixels = distort(pixels, torch.default_generator, **distortions)
                logits, hidden = ann(pixels)
                loss = nn.functional.cross_entropy(logits, labels)
                if settings.filter_sparsity:
                    loss = loss + settings.filter_sparsity * hidden.sum() / hidden.numel()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
                if schedule is not None:
                    schedule.step()
                advance(len(indices))


def _norms(filters: Tensor) -> Tensor:
    return filters.flatten(1).norm(dim=1)[:, None, None]
