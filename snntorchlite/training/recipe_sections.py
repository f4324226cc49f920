"""The keys, defaults and limits of a training recipe's tables, such as [model] and [learning]."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ..data import MAX_CLASSES
from ..data.examples.sequences import MAX_STEPS, Signal
from ..data.formats.picture_pixels import PictureKind
from ..data.reading_options import LabelsFrom, Order, Rows
from ..errors import InputError
from ..integer.convert import DEFAULT_STATE_BITS
from ..runs.recipe_files import NonNegative, Positive, RecipeTable
from ..sound import SoundEncoder

Count = Annotated[int, Field(ge=1, le=1_000_000)]
ImageSide = Annotated[int, Field(ge=1, le=1024)]
ClassCount = Annotated[int, Field(ge=1, le=MAX_CLASSES)]
Fraction = Annotated[float, Field(ge=0, le=1)]
PositiveRange = Annotated[list[Positive], Field(min_length=2, max_length=2)]

# The keys of a `SignalModel` that only the sound encoder uses.
_ENCODER_KEYS = {"bands", "low", "high", "window", "decibels"}


class ImageModel(RecipeTable):
    """The keys that all image models have. If they are None, they are set from the data."""

    image_size: Annotated[list[ImageSide], Field(min_length=2, max_length=2)] | None = None
    classes: ClassCount | None = None


class ConvSpikeModel(ImageModel):
    """The arguments of `ConvSpikeNet`."""

    variant: Literal["full", "raw", "decay"] = "full"
    filters: Literal["published", "trained"] | list[list[list[float]]] = "published"
    # Pads each filter with zero weights and the image with black, so that the filters can grow.
    margin: Annotated[int, Field(ge=0, le=16)] = 0
    gain: Positive | None = None
    dt: Positive = 0.1
    duration: Positive | None = None
    tau: Positive = 5.0
    inhibition: Annotated[float, Field(le=0)] = -1000.0
    target_start: NonNegative = 10.0
    target_period: Positive = 3.5
    readout: Literal["count", "correlation", "first_spike"] = "count"


class NormADModel(ConvSpikeModel):
    """Also the number of "trained" filters, and the length of their sides in pixels."""

    filter_count: Annotated[int, Field(ge=1, le=1024)] = 12
    filter_size: Annotated[int, Field(ge=1, le=64)] = 3


class DeepModel(ImageModel):
    """The arguments of `DeepNet`."""

    stages: list[list[Annotated[int, Field(ge=1, le=2048)]]] = Field(
        default=[[32], [64, 64], [128, 128]]
    )
    hidden: Annotated[int, Field(ge=1, le=16384)] = 192
    steps: Annotated[int, Field(ge=1, le=1000)] = 2
    channels: Literal[1, 3] | None = None  # by default 3 for colour photos, and otherwise 1


class STDPModel(ImageModel):
    """The arguments of `STDPNet`."""

    neurons: Annotated[int, Field(ge=1, le=16384)] = 1600
    duration: Annotated[float, Field(ge=1, le=1000)] = 50.0
    rate: Positive = 6000.0
    threshold: Positive = 95.0
    inhibition: Annotated[float, Field(le=0)] = -100.0


class SignalModel(RecipeTable):
    """The keys that all models of sequences have, with the arguments of `SoundEncoder`.

    If the first four are None, they are set from the data.
    """

    signal: Signal | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=4)] | None = None
    classes: ClassCount | None = None
    per_step: bool | None = None
    dt: Positive | None = None
    bands: Annotated[int, Field(ge=1, le=512)] = 40
    low: NonNegative = 100.0
    high: Positive = 3800.0
    window: Annotated[float, Field(gt=0, le=1000)] = 25.0
    decibels: Positive = 50.0
    trim: bool = False  # whether each sound is a word, to be cut out of the silence around it

    def build_encoder(self) -> SoundEncoder:
        options = self.model_dump(include={"dt", *_ENCODER_KEYS}, exclude_none=True)
        try:
            return SoundEncoder(**options)
        except ValueError as error:
            raise InputError(f"in the recipe's [model], {error}") from None

    def network_arguments(self) -> dict[str, Any]:
        arguments = self.model_dump(exclude={*_ENCODER_KEYS, "signal", "trim"}, exclude_none=True)
        return arguments | {"encoder": self.build_encoder() if self.signal == "sound" else None}


class SequenceModel(SignalModel):
    """The arguments of `SequenceNet`."""

    hidden: list[Annotated[int, Field(ge=1, le=4096)]] = Field(default=[128, 128], max_length=16)
    recurrent: bool = True
    longest_delay: NonNegative = 0.0
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    tau_mem: PositiveRange | None = None
    tau_adapt: PositiveRange | None = None
    adaptation: NonNegative = 120.0
    gain: Positive = 5.0
    tau_output: Positive | None = None
    dt: Positive = 1.0
    trim: bool = True


class ReservoirModel(SignalModel):
    """The arguments of `ReservoirNet`. If `span` is None, it is set from the data."""

    neurons: Annotated[int, Field(ge=1, le=16384)] = 2400
    span: Annotated[float, Field(gt=0, le=1e9)] | None = None
    dt: Positive = 1.0

    def network_arguments(self) -> dict[str, Any]:
        arguments = super().network_arguments()
        arguments.pop("per_step", None)  # it labels only whole sequences
        return arguments


class SeriesModel(SignalModel):
    """The keys that the recipe `series` passes on, whichever network it chooses."""

    neurons: Annotated[int, Field(ge=1, le=8192)] | None = None  # in all hidden layers


class SequenceReading(RecipeTable):
    """How the files of sequences are interpreted. `data.Reading` explains the keys."""

    order: Order = "time_first"
    rows: Rows = "auto"
    label_column: int | str | None = None
    columns: Annotated[list[str] | list[int], Field(min_length=1)] | None = None
    labels_from: LabelsFrom = "auto"
    name_field: Annotated[int, Field(ge=0)] | None = None
    window_steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    sensor_size: Annotated[list[Count], Field(min_length=2, max_length=2)] | None = None
    single_words: bool | None = None  # whether `predict` looks for several words in a sound


class ImageReading(RecipeTable):
    """How picture files become images. If the key is None, it is set from the data."""

    pictures: PictureKind | None = None


class NormADLearning(RecipeTable):
    """In epoch e, counted from 0, the rate is learning_rate · decay^(e // decay_every)."""

    learning_rate: Annotated[float, Field(gt=0, le=1e9)] = 200.0
    decay: Annotated[float, Field(gt=0, le=1)] = 0.5
    decay_every: Count = 3
    # The final weights are the mean over this many last epochs.
    average_epochs: Annotated[int, Field(ge=0)] = 0
    # These are for "trained" filters, which learn by gradients before NormAD begins.
    filter_method: Literal["relu", "rate"] = "relu"
    filter_epochs: Count = 1
    filter_sparsity: NonNegative = 0.0  # the weight of the mean hidden activation in the loss


class GradientLearning(RecipeTable):
    """The keys that all surrogate-gradient methods have."""

    learning_rate: Positive = 0.003  # the peak of the schedule
    batch_size: Annotated[int, Field(ge=2)] = 128  # for all processes together
    weight_decay: NonNegative = 0.0
    loss: Literal["count", "potential", "first_spike"] = "count"
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0  # label smoothing
    rate_penalty: NonNegative = 0.0
    target_rate: Fraction = 0.0  # spikes per step
    precision: Literal["float32", "mixed"] = "float32"
    low_memory: bool = False  # whether to train under `snn.low_memory()`


class ConvSpikeLearning(GradientLearning):
    """The loss is a mix of one on the output spikes and one on the output neurons' input."""

    train_duration: Positive | None = None  # ms; shows each image for less time during training
    spike_share: Fraction = 0.1  # the weight of the loss on the spikes
    drive_per_logit: Positive = 500.0  # the input that counts as a logit of 1, in pA per ms


class DeepLearning(GradientLearning):
    loss: Literal["potential"] = "potential"  # The output layer does not spike.


class SequenceLearning(DeepLearning):
    clip: Positive = 1.0  # the maximum norm of the gradient
    delay_rate: Positive = 0.1  # the peak learning rate of the delays, in steps
    chunk_steps: Count | None = None  # if it is set, the model learns online, in such chunks


class SeriesLearning(RecipeTable):
    """The keys that the recipe `series` passes on if its network learns by gradients."""

    low_memory: bool = False
    chunk_steps: Count | None = None


class STDPLearning(RecipeTable):
    """The rate and the adaptation decay exponentially, to `fade` times their initial values."""

    learning_rate: Positive = 0.004
    adaptation: NonNegative = 5.0
    target_spikes: Positive = 2.5  # per image, in the whole layer
    fade: Annotated[float, Field(gt=0, le=1)] = 0.05
    naming_images: Count = 60_000  # how many labelled images assign a class to each neuron


class IntegerTraining(RecipeTable):
    """With `weight_bits`, the trained model is converted to integers, and then fine-tuned."""

    weight_bits: Annotated[int, Field(ge=2, le=8)] | None = None
    state_bits: Annotated[int, Field(ge=8, le=24)] | None = None
    tuning_epochs: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    tuning_rate: Positive | None = None  # the peak, as a fraction of a layer's largest weight
    start_from: str | None = None  # a trained model, which replaces the training in floats

    @property
    def bits(self) -> dict[str, int]:
        """The arguments of `to_integer`."""
        return {
            "weight_bits": self.weight_bits or 8,
            "state_bits": self.state_bits or DEFAULT_STATE_BITS,
        }

    @property
    def rate(self) -> float:
        return self.tuning_rate or 0.003


class Augment(RecipeTable):
    """Random affine distortions, drawn again in each epoch. Each is uniform within ± its value."""

    rotation: Annotated[float, Field(ge=0, le=180)] = 0.0  # degrees
    scale: Annotated[float, Field(ge=0, lt=1)] = 0.0
    shear: Fraction = 0.0
    shift: NonNegative = 0.0  # pixels
    flip: bool = False  # mirrors half of the images from left to right
    plain_epochs: Annotated[int, Field(ge=0)] = 0  # This many last epochs have no distortions.


class SequenceAugment(Augment):
    """Distortions of sequences, drawn in the same way. The affine ones apply to camera frames."""

    stretch: Annotated[float, Field(ge=0, le=0.5)] = 0.0  # a fraction of the length
    slide: NonNegative = 0.0  # a shift by this many channels, as with a higher or lower voice
    rise: float = 0.0  # is added to that shift, if the data's voices are lower than most
    mask: Fraction = 0.0  # the largest fraction of the time, and of the channels, that is zeroed
    # The rest apply only to sound. The last two are fractions of its range of levels.
    pitch: Fraction = 0.0  # this fraction of the sounds gets the harmonics of another pitch
    room: NonNegative = 0.0  # the longest reverberation time, in ms
    margin: NonNegative = 0.0  # the longest faint sound before and after the word, in ms
    colour: Fraction = 0.0  # imitates the frequency response of another microphone
    noise: Fraction = 0.0  # adds a noise floor to about half of the sounds
