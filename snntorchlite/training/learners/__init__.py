"""The learning methods, and building the model that a recipe describes."""

import torch

from ...errors import InputError
from ..recipe import Recipe, SequenceRecipe
from .base import Learner, Network
from .gradient import ConvSpikeLearner, DeepLearner
from .normad import NormADLearner
from .online import OnlineLearner
from .reservoir import ReservoirLearner
from .sequence import SequenceLearner
from .stdp import STDPLearner

LEARNERS: dict[str, type[Learner]] = {
    "normad": NormADLearner,
    "surrogate": ConvSpikeLearner,
    "deep": DeepLearner,
    "stdp": STDPLearner,
    "sequence": SequenceLearner,
    "reservoir": ReservoirLearner,
}


def choose_learner(recipe: Recipe) -> type[Learner]:
    if isinstance(recipe, SequenceRecipe) and recipe.is_online:
        return OnlineLearner
    return LEARNERS[recipe.method]


def build_model(recipe: Recipe) -> Network:
    """Build the untrained model. Its initial weights depend only on the recipe and its seed."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed)
        try:
            return LEARNERS[recipe.method].build(recipe)
        except ValueError as error:
            raise InputError(f"the recipe's model cannot be built: {error}") from None
