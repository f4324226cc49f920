"""What a recipe may say. A recipe is all that decides a training run, but for the data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from ..data import MOST_CLASSES
from ..data.discovery import known_datasets
from ..data.examples.sequences import Signal
from ..errors import InputError, suggestion
from ..runs.recipe_files import (
    NonNegative,
    Positive,
    Table,
    apply_override,
    keys,
    read_table,
    validated,
)

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Side = Annotated[int, Field(ge=1, le=1024)]
Classes = Annotated[int, Field(ge=1, le=MOST_CLASSES)]
Share = Annotated[float, Field(ge=0, le=1)]
Span = Annotated[list[Positive], Field(min_length=2, max_length=2)]

# Left out, these are set from the data.
FROM_DATA = ("image_size", "classes", "signal", "shape", "per_step", "class_names")


class Augment(Table):
    """Random affine distortions, fresh in each epoch; each is uniform within ± its value."""

    rotation: Annotated[float, Field(ge=0, le=180)] = 0.0  # degrees
    scale: Annotated[float, Field(ge=0, lt=1)] = 0.0
    shear: Annotated[float, Field(ge=0, le=1)] = 0.0
    shift: NonNegative = 0.0  # pixels
    flip: bool = False  # left to right, for half of the images
    plain_epochs: Annotated[int, Field(ge=0)] = 0  # this many at the end go without


class SequenceAugment(Augment):
    """The affine distortions move an event camera's frames. These are uniform within ± too."""

    stretch: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # of the length
    slide: NonNegative = 0.0  # channels, as a higher or lower voice does
    mask: Share = 0.0  # the longest part of the time, and of the channels, that is blanked
    colour: Share = 0.0  # of a sound's range of levels: another microphone's filter
    noise: Share = 0.0  # of that range: a floor of noise, under half of the sounds


class Model(Table):
    """What is None is taken from the data."""

    image_size: Annotated[list[Side], Field(min_length=2, max_length=2)] | None = None
    classes: Classes | None = None


class SequenceModel(Table):
    """The arguments of `SequenceNet` and, for sound, of `SoundEncoder`. See `FROM_DATA`."""

    signal: Signal | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=4)] | None = None
    classes: Classes | None = None
    per_step: bool | None = None
    hidden: list[Annotated[int, Field(ge=1, le=4096)]] = Field(default=[128, 128], max_length=16)
    recurrent: bool = True
    longest_delay: NonNegative = 0.0
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    tau_mem: Span | None = None
    tau_adapt: Span | None = None
    adaptation: NonNegative = 120.0
    gain: Positive = 5.0
    tau_output: Positive | None = None
    dt: Positive = 1.0
    bands: Annotated[int, Field(ge=1, le=512)] = 40
    low: NonNegative = 100.0
    high: Positive = 3800.0
    window: Annotated[float, Field(gt=0, le=1000)] = 25.0
    decibels: Positive = 50.0
    trim: bool = True  # whether a sound is a word, to be cut from the quiet around it


class ConvSpikeModel(Model):
    """The arguments of `ConvSpikeNet`."""

    variant: Literal["full", "raw", "decay"] = "full"
    filters: Literal["published", "trained"] | list[list[list[float]]] = "published"
    # Zero weights around each filter, and black pixels around the image: room to learn in.
    margin: Annotated[int, Field(ge=0, le=16)] = 0
    gain: Positive | None = None
    dt: Positive = 0.1
    duration: Positive | None = None
    tau: Positive = 5.0
    inhibition: Annotated[float, Field(le=0)] = -1000.0
    target_start: NonNegative = 10.0
    target_period: Positive = 3.5
    readout: Literal["count", "correlation", "first_spike"] = "count"


class NormADLearning(Table):
    """In epoch e, from 0, the rate is learning_rate · decay^(e // decay_every)."""

    learning_rate: Annotated[float, Field(gt=0, le=1e9)] = 200.0
    decay: Annotated[float, Field(gt=0, le=1)] = 0.5
    decay_every: Count = 3
    average_epochs: Annotated[int, Field(ge=0)] = 0  # the model is the mean over the last ones


class DeepModel(Model):
    """The arguments of `DeepNet`."""

    stages: list[list[Annotated[int, Field(ge=1, le=2048)]]] = Field(
        default=[[32], [64, 64], [128, 128]]
    )
    hidden: Annotated[int, Field(ge=1, le=16384)] = 192
    steps: Annotated[int, Field(ge=1, le=1000)] = 2


class STDPModel(Model):
    """The arguments of `STDPNet`."""

    neurons: Annotated[int, Field(ge=1, le=16384)] = 1600
    duration: Annotated[float, Field(ge=1, le=1000)] = 50.0
    rate: Positive = 6000.0
    threshold: Positive = 95.0
    inhibition: Annotated[float, Field(le=0)] = -100.0


class GradientLearning(Table):
    learning_rate: Positive = 0.003  # at its peak
    batch_size: Annotated[int, Field(ge=2)] = 128  # of all processes together
    weight_decay: NonNegative = 0.0
    loss: Literal["count", "potential", "first_spike"] = "count"
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    rate_penalty: NonNegative = 0.0
    target_rate: Annotated[float, Field(ge=0, le=1)] = 0.0  # spikes per step
    precision: Literal["float32", "mixed"] = "float32"


class ConvSpikeLearning(GradientLearning):
    train_duration: Positive | None = None  # ms, if training is to show images more briefly
    spike_share: Annotated[float, Field(ge=0, le=1)] = 0.1  # of the loss; the rest is on the drive
    drive_per_logit: Positive = 500.0  # pA per ms into the output synapses


class DeepLearning(GradientLearning):
    loss: Literal["potential"] = "potential"  # the output does not spike


class SequenceLearning(DeepLearning):
    clip: Positive = 1.0  # the gradient's greatest length
    delay_rate: Positive = 0.1  # steps: the delays' learning rate, at its peak


class STDPLearning(Table):
    """The rate and the adaptation fall exponentially, to `fade` times their first values."""

    learning_rate: Positive = 0.004
    adaptation: NonNegative = 5.0
    target_spikes: Positive = 2.5  # of the whole layer, per image
    fade: Annotated[float, Field(gt=0, le=1)] = 0.05
    naming_images: Count = 60_000


class Recipe(Table):
    method: str
    data: Literal["sample", "mnist", "fashion", "speech", "ecg", "nmnist"] = "mnist"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    epochs: Count = 20
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # the share of the training set
    limit: Annotated[int, Field(ge=1)] | None = None  # train on this many images only
    class_names: list[str] | None = None  # left out, those of the data's folders, if any
    model: Model | SequenceModel
    augment: Augment = Augment()


class NormADRecipe(Recipe):
    method: Literal["normad"] = "normad"
    model: ConvSpikeModel = ConvSpikeModel()
    learning: NormADLearning = NormADLearning()


class ConvSpikeGradientRecipe(Recipe):
    method: Literal["surrogate"] = "surrogate"
    model: ConvSpikeModel = ConvSpikeModel()
    learning: ConvSpikeLearning = ConvSpikeLearning()


class DeepRecipe(Recipe):
    method: Literal["deep"] = "deep"
    model: DeepModel = DeepModel()
    learning: DeepLearning = DeepLearning()


class STDPRecipe(Recipe):
    method: Literal["stdp"] = "stdp"
    model: STDPModel = STDPModel()
    learning: STDPLearning = STDPLearning()


class SequenceRecipe(Recipe):
    method: Literal["sequence"] = "sequence"
    model: SequenceModel = SequenceModel()
    learning: SequenceLearning = SequenceLearning()
    augment: SequenceAugment = SequenceAugment()


RECIPES: dict[str, type[Recipe]] = {
    "normad": NormADRecipe,
    "surrogate": ConvSpikeGradientRecipe,
    "deep": DeepRecipe,
    "stdp": STDPRecipe,
    "sequence": SequenceRecipe,
}


def is_of_garments(recipe: Recipe, fingerprint: str) -> bool:
    """`--data` overrides the recipe's, so the training set's fingerprint comes first."""
    is_said = recipe.data == "fashion" and fingerprint not in known_datasets.DIGITS
    return fingerprint == known_datasets.FASHION or is_said


def class_names(recipe: Recipe, fingerprint: str) -> list[str] | None:
    """What to call the classes, where they are more than numbers."""
    is_fashion = is_of_garments(recipe, fingerprint) and recipe.model.classes == 10
    return recipe.class_names or (known_datasets.FASHION_CLASSES if is_fashion else None)


def read_recipe(source: str | Path, overrides: Sequence[str] = ()) -> Recipe:
    """The recipe in a file or of a shipped name, changed by each "key=value"."""
    values = read_table(source)
    for override in overrides:
        apply_override(values, override, keys(_kind(values, str(source))))
    return to_recipe(values, f"{source} with --set" if overrides else str(source))


def to_recipe(values: dict[str, Any], origin: str) -> Recipe:
    return validated(_kind(values, origin), values, origin)


def _kind(values: dict[str, Any], origin: str) -> type[Recipe]:
    if "network" in values:
        raise InputError(f"{origin} is a simulation; run it with `snntorchlite simulate`")
    method = values.get("method", "normad")
    if not isinstance(method, str) or method not in RECIPES:
        raise InputError(f"{origin}: unknown method {method!r}; {suggestion(str(method), RECIPES)}")
    return RECIPES[method]
