"""Training recipes: a class for each learning method, and reading a recipe from TOML.

A recipe and the data together determine a training run. The recipe also says how to read the
data, so the code that trains and evaluates never asks what kind of data it has.
"""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from ..data import (
    DataSet,
    ImageDataSet,
    ImageOptions,
    Reading,
    SequenceDataSet,
    SequenceOptions,
    Sequences,
)
from ..data.discovery import mnist_quirks
from ..data.formats.picture_pixels import PictureKind
from ..errors import InputError, suggest_choice
from ..runs.recipe_files import (
    RecipeTable,
    apply_override,
    fill_in,
    list_recipe_keys,
    read_recipe_values,
    validate_recipe,
)
from .recipe_sections import (
    Augment,
    ConvSpikeLearning,
    ConvSpikeModel,
    Count,
    DeepLearning,
    DeepModel,
    ImageModel,
    ImageReading,
    IntegerTraining,
    NormADLearning,
    NormADModel,
    ReservoirModel,
    SequenceAugment,
    SequenceLearning,
    SequenceModel,
    SequenceReading,
    SeriesLearning,
    SeriesModel,
    SignalModel,
    STDPLearning,
    STDPModel,
)
from .series_settings import choose_settings

# If a recipe leaves these keys out, training sets them from the data.
KEYS_SET_FROM_DATA = {
    "class_names", "epochs",
    "image_size", "channels", "classes", "signal", "shape", "per_step", "dt", "neurons", "span",
    "pictures", "columns", "name_field", "window_steps", "sensor_size", "single_words",
}  # fmt: skip

_DEFAULT_IMAGE_SIZE = (28, 28)


class Recipe(RecipeTable):
    """The keys that every training recipe has."""

    dataset_class: ClassVar[type[DataSet]]
    default_tuning_epochs: ClassVar[int] = 10

    method: str
    data: Literal["sample", "mnist", "fashion", "speech", "ecg", "nmnist", "series"] = "mnist"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    epochs: Count = 20
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # a fraction of the training set
    limit: Annotated[int, Field(ge=1)] | None = None  # the most examples to train on
    class_names: list[str] | None = None  # by default the data's names, if it has any
    model: ImageModel | SignalModel
    augment: Augment = Augment()
    integer: IntegerTraining = IntegerTraining()

    @property
    def float_epochs(self) -> int:
        return 0 if self.integer.start_from else self.epochs

    @property
    def total_epochs(self) -> int:
        """The epochs in floats, and then those in integers."""
        if self.integer.weight_bits is None:
            return self.epochs
        tuning_epochs = self.integer.tuning_epochs
        if tuning_epochs is None:
            tuning_epochs = self.default_tuning_epochs
        return self.float_epochs + tuning_epochs

    def open_data(self, path: Path, paths_only: bool) -> AbstractContextManager[DataSet]:
        """Open a data set. `paths_only` asks for an earlier release's way to label recordings."""
        return self.dataset_class.open(path)

    def choose_method(self, training: Any) -> "Recipe":
        """The recipe to train with. It is this one, unless it leaves its method to the data."""
        return self

    def model_settings(self, training: Any) -> dict[str, Any]:
        """The keys of [model] that suit these examples, for use where the recipe has none."""
        return training.model_settings()

    @abstractmethod
    def training_options(self, class_names: list[str] | None) -> Any:
        """The options with which `dataset_class` reads the data for training."""

    @abstractmethod
    def test_options(self, dataset: Any, fingerprint: str) -> Any:
        """The options with which `dataset` is read to test the trained model.

        Here and below, `fingerprint` is that of the data that the model was trained on.
        """

    def is_for_garments(self, fingerprint: str = "") -> bool:
        """Whether the model labels clothes, as in Fashion-MNIST."""
        # --data overrides the recipe's data, so a known fingerprint takes precedence.
        if fingerprint == mnist_quirks.FASHION_FINGERPRINT:
            return True
        return self.data == "fashion" and fingerprint not in mnist_quirks.MNIST_FINGERPRINTS

    def display_names(self, fingerprint: str) -> list[str] | None:
        """The class names for results and figures, or None if the classes have only numbers."""
        if self.class_names:
            return self.class_names
        garments = mnist_quirks.FASHION_CLASSES
        if self.is_for_garments(fingerprint) and self.model.classes == len(garments):
            return garments
        return None


class ImageRecipe(Recipe):
    """The base of all recipes that train on images."""

    dataset_class = ImageDataSet

    model: ImageModel
    reading: ImageReading = ImageReading()

    def training_options(self, class_names: list[str] | None) -> ImageOptions:
        image_size = tuple(self.model.image_size) if self.model.image_size else None
        pictures = self.reading.pictures or ("garments" if self.is_for_garments() else None)
        return ImageOptions(class_names, image_size, pictures, self._channels)

    def test_options(self, dataset: ImageDataSet, fingerprint: str) -> ImageOptions:
        class_names = self.class_names
        if not class_names and fingerprint == mnist_quirks.FASHION_FINGERPRINT:
            # Fashion-MNIST's files have no class names, but the user's folders may use them.
            names_in_data = dataset.class_names()
            class_names = (
                mnist_quirks.match_fashion_classes(names_in_data) if names_in_data else None
            )
        image_size = tuple(self.model.image_size or _DEFAULT_IMAGE_SIZE)
        return ImageOptions(
            class_names, image_size, self.picture_kind(fingerprint), self._channels or 1
        )

    def picture_kind(self, fingerprint: str) -> PictureKind:
        """What the pictures show that the trained model is for."""
        default: PictureKind = "garments" if self.is_for_garments(fingerprint) else "characters"
        return self.reading.pictures or default

    @property
    def _channels(self) -> int | None:
        """The model's number of colour channels, or None if the data may choose it."""
        return 1


class NormADRecipe(ImageRecipe):
    method: Literal["normad"] = "normad"
    model: NormADModel = NormADModel()
    learning: NormADLearning = NormADLearning()


class ConvSpikeGradientRecipe(ImageRecipe):
    method: Literal["surrogate"] = "surrogate"
    model: ConvSpikeModel = ConvSpikeModel()
    learning: ConvSpikeLearning = ConvSpikeLearning()


class DeepRecipe(ImageRecipe):
    method: Literal["deep"] = "deep"
    model: DeepModel = DeepModel()
    learning: DeepLearning = DeepLearning()

    @property
    def _channels(self) -> int | None:
        return self.model.channels


class STDPRecipe(ImageRecipe):
    method: Literal["stdp"] = "stdp"
    model: STDPModel = STDPModel()
    learning: STDPLearning = STDPLearning()


class SignalRecipe(Recipe):
    """The base of all recipes that train on sound, events or other sequences."""

    dataset_class = SequenceDataSet

    model: SignalModel
    reading: SequenceReading = SequenceReading()

    @property
    def is_online(self) -> bool:
        """Whether the model learns chunk by chunk. Only some methods have that key."""
        learning = getattr(self, "learning", None)
        return bool(learning and learning.chunk_steps)

    def known_reading(self) -> Reading:
        """What the recipe and its model say about the files."""
        return Reading(
            **self.reading.model_dump(exclude={"single_words"}),
            **self.model.model_dump(include={"shape", "per_step"}),
            class_names=self.class_names,
            is_online=self.is_online,
        )

    def open_data(self, path: Path, paths_only: bool) -> AbstractContextManager[DataSet]:
        reading = self.known_reading()._replace(paths_only=paths_only)
        return SequenceDataSet.open(path, reading=reading)

    def training_options(self, class_names: list[str] | None) -> SequenceOptions:
        model = self.model
        return SequenceOptions(model.build_encoder(), model.trim, model.dt, class_names)

    def test_options(self, dataset: SequenceDataSet, fingerprint: str) -> SequenceOptions:
        if (dataset.signal == "sound") == (self.model.signal == "sound"):
            return self.training_options(self.class_names)
        # The data does not suit the model. With its own class names it can still be read, so the
        # user gets the error about the kind of data, and not one about unknown classes.
        return self.training_options(dataset.class_names())


class SequenceRecipe(SignalRecipe):
    method: Literal["sequence"] = "sequence"
    model: SequenceModel = SequenceModel()
    learning: SequenceLearning = SequenceLearning()
    augment: SequenceAugment = SequenceAugment()


class ReservoirRecipe(SignalRecipe):
    default_tuning_epochs = 0  # Gradients upset the balance of a ridge regression's weights.

    method: Literal["reservoir"] = "reservoir"
    epochs: Count = 1
    model: ReservoirModel = ReservoirModel()

    def model_settings(self, training: Sequences) -> dict[str, Any]:
        """The filters span a typical sequence."""
        span = int(training.lengths().median()) * self.model.dt
        return training.model_settings() | {"per_step": False, "span": span}


class SeriesRecipe(SignalRecipe):
    """The recipe that becomes one of the two above, once the data has been read."""

    method: Literal["series"] = "series"
    epochs: Count | None = None  # type: ignore[assignment]
    model: SeriesModel = SeriesModel()
    learning: SeriesLearning = SeriesLearning()

    def choose_method(self, training: Sequences) -> Recipe:
        dt = self.model.dt or (self.model.build_encoder().dt if training.signal == "sound" else 1.0)
        values = choose_settings(training, dt, self.model.neurons, self.learning.chunk_steps)
        own = self.model_dump(exclude={"method": True, "model": {"neurons"}}, exclude_none=True)
        if values["method"] == "reservoir":
            learning = own.pop("learning")
            if any(learning.values()):
                raise InputError(
                    "with one label for each sequence, series learns without gradients, so "
                    "low_memory and chunk_steps do not apply; leave them out, or use the method "
                    "sequence"
                )
        return build_recipe(fill_in(own, values), "the recipe that series chose")


RECIPES: dict[str, type[Recipe]] = {
    "normad": NormADRecipe,
    "surrogate": ConvSpikeGradientRecipe,
    "deep": DeepRecipe,
    "stdp": STDPRecipe,
    "sequence": SequenceRecipe,
    "reservoir": ReservoirRecipe,
    "series": SeriesRecipe,
}


def read_recipe(source: str | Path, overrides: Sequence[str] = ()) -> Recipe:
    """Read a recipe file or a shipped recipe, and apply overrides of the form "key=value"."""
    values = read_recipe_values(source)
    for override in overrides:
        # An override may change the method, and with it the keys that the next one may use.
        apply_override(values, override, list_recipe_keys(_recipe_class(values, str(source))))
    return build_recipe(values, f"{source} with --set" if overrides else str(source))


def build_recipe(values: dict[str, Any], origin: str) -> Recipe:
    """Validate a recipe's values. Errors name `origin` as the place where they came from."""
    recipe = validate_recipe(_recipe_class(values, origin), values, origin)
    integer_keys = list(recipe.integer.model_dump(exclude_none=True))
    if integer_keys and "weight_bits" not in integer_keys:
        raise InputError(f"{origin}: {integer_keys[0]} is for integers; set weight_bits too")
    if integer_keys and recipe.method == "stdp":
        raise InputError(
            f"{origin}: the method stdp draws random spikes, which have no integer form; leave "
            "weight_bits out"
        )
    return recipe


def _recipe_class(values: dict[str, Any], origin: str) -> type[Recipe]:
    if "network" in values:
        raise InputError(f"{origin} is a simulation; run it with `snntorchlite simulate`")
    method = values.get("method", "normad")
    if not isinstance(method, str) or method not in RECIPES:
        raise InputError(
            f"{origin}: unknown method {method!r}; {suggest_choice(str(method), RECIPES)}"
        )
    return RECIPES[method]
