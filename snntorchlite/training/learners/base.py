"""What the training loop needs from a learning method."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from ...data import Images
from ...models.classifier import Classifier


class Learner(ABC):
    batch_size: int
    distributes = False  # whether several processes can share a batch

    def __init__(self, recipe: Any, model: Classifier) -> None:
        self.recipe, self.model = recipe, model
        self.remarks: list[str] = []  # for the user, before training starts

    @staticmethod
    @abstractmethod
    def build(recipe: Any) -> Classifier:
        """The recipe's model, untrained."""

    def begin(self, training: Images) -> None:  # noqa: B027
        """Work that comes before the first epoch."""

    @abstractmethod
    def learn(self, batch: Images, progress: float) -> dict[str, float]:
        """Learn from a batch, `progress` epochs into the run. Returns metrics, as means over it."""

    def result(self, training: Images) -> Classifier:
        """The model to evaluate and keep, if training were to end now."""
        return self.model

    def state(self) -> dict[str, Tensor]:
        """What a resumed run needs besides the model."""
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        """The reverse of `state`."""
