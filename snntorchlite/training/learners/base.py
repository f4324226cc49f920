"""What the training loop needs from a learning method."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ...data.transforms.augmentation import distort
from ...models import Classifier, SequenceNet

Network = Classifier | SequenceNet


class Learner(ABC):
    batch_size: int
    distributes = False  # whether several processes can share a batch

    def __init__(self, recipe: Any, model: Any) -> None:
        self.recipe, self.model = recipe, model
        self.remarks: list[str] = []  # for the user, before training starts

    @staticmethod
    @abstractmethod
    def build(recipe: Any) -> Network:
        """The recipe's model, untrained."""

    def begin(self, training: Any) -> None:  # noqa: B027
        """Work that comes before the first epoch."""

    def distorted(self, batch: Any, generator: torch.Generator) -> Any:
        limits = self.recipe.augment.model_dump(exclude={"plain_epochs"})
        return batch._replace(pixels=distort(batch.pixels, generator, **limits))

    @abstractmethod
    def learn(self, batch: Any, progress: float) -> dict[str, float]:
        """Learn from a batch, `progress` epochs into the run. Returns metrics, as means over it."""

    def result(self, training: Any) -> Network:
        """The model to evaluate and keep, if training were to end now."""
        return self.model

    def state(self) -> dict[str, Tensor]:
        """What a resumed run needs besides the model."""
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        """The reverse of `state`."""
