"""The interface between the training loop and a learning method."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ...data import Shard
from ...data.transforms.augmentation import distort
from ...models import Classifier, SequenceNet
from ...runs.progress_observer import Observer

Network = Classifier | SequenceNet


class Learner(ABC):
    """Trains one model by one method.

    `augment` and `draw_examples` are written for images. A learner for another kind of data
    overrides them.
    """

    batch_size: int
    batches_per_epoch = 1  # set by the training loop
    supports_distributed = False  # whether several processes can divide each batch among them
    original: Network | None = None  # if the model is in integers, the one in floats

    def __init__(self, recipe: Any, model: Any) -> None:
        self.recipe = recipe
        self.epochs = range(recipe.float_epochs)  # those of the run that this learner does
        self.model = model
        self.remarks: list[str] = []  # shown to the user before training starts

    @staticmethod
    @abstractmethod
    def build(recipe: Any) -> Network:
        """Build the recipe's untrained model."""

    def prepare(self, training: Any, observer: Observer) -> None:  # noqa: B027
        """Adapt the model to the training set before the first epoch. A resumed run skips this."""

    def draw_examples(self, training: Any, class_names: list[str] | None) -> bytes:
        """Draw some of the training examples, as PNG."""
        from ..example_figures import draw_images  # matplotlib is slow to import

        return draw_images(training, class_names)

    def augment(self, batch: Any, generator: torch.Generator, shard: Shard) -> Any:
        """Distort this process's shard of a batch as the recipe's `augment` table says."""
        limits = self.recipe.augment.model_dump(exclude={"plain_epochs"})
        return batch._replace(pixels=distort(batch.pixels, generator, shard=shard, **limits))

    @abstractmethod
    def learn(self, batch: Any, progress: float, shard: Shard | None = None) -> dict[str, float]:
        """Learn from one batch, and return metrics that are means over it.

        `progress` counts epochs: it is 1.5 halfway through the second one. With `shard`, `batch`
        is only this process's part, and the metrics are still those of the whole batch.
        """

    def finish_epoch(self) -> dict[str, float]:
        """Do what needs all the batches of an epoch, and return its metrics."""
        return {}

    def final_model(self, training: Any) -> Network:
        """The model to evaluate and to save, if training were to end now."""
        return self.model

    def state_dict(self) -> dict[str, Tensor]:
        """What a run needs in order to resume, besides the model."""
        return {}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:  # noqa: B027
        """Restore what `state_dict` returned."""
