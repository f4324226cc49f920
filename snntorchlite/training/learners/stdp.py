"""Training by STDP, without labels."""

import copy

from ...data import Images
from ...models.stdp_net import STDPNet
from ..recipe import STDPRecipe
from .base import Learner


class STDPLearner(Learner):
    batch_size = 64  # the weights stand still within a batch
    recipe: STDPRecipe
    model: STDPNet

    @staticmethod
    def build(recipe: STDPRecipe) -> STDPNet:
        return STDPNet(**recipe.model.model_dump(exclude_none=True))

    def learn(self, batch: Images, progress: float) -> dict[str, float]:
        settings = self.recipe.learning
        fading = settings.fade ** (progress / self.recipe.epochs)
        counts = self.model.learn(
            batch.pixels,
            settings.learning_rate * fading,
            settings.adaptation * fading,
            settings.target_spikes,
        )
        return {"spikes_per_image": counts.sum().item() / len(counts)}

    def result(self, training: Images) -> STDPNet:
        named = copy.deepcopy(self.model).eval()
        named.name_neurons(*training.take(slice(self.recipe.learning.naming_images)))
        return named
