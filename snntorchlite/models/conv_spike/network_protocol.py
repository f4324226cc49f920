"""The type of a ConvSpikeNet, for the files that run it and so cannot import it."""

from collections.abc import Iterator
from typing import Literal, Protocol

from torch import Tensor, nn

from ...containers import Sequential
from ...encoding import PixelEncoder
from ...neurons.lif import LIF
from ...synapses.filter_bank import FilterBank
from ...synapses.recurrent import LateralInhibition

Variant = Literal["full", "raw", "decay"]


class ConvSpikeProtocol(Protocol):
    """The attributes of `ConvSpikeNet` that the reference, CPU and GPU paths use."""

    variant: Variant
    dt: float
    steps: int
    classes: int
    image_size: tuple[int, int]
    hidden_shape: tuple[int, ...]
    encoder: PixelEncoder
    input: LIF
    filters: FilterBank
    hidden: Sequential
    output: nn.Linear
    output_neurons: LateralInhibition

    @property
    def target(self) -> Tensor: ...

    def parameters(self) -> Iterator[Tensor]: ...

    def buffers(self) -> Iterator[Tensor]: ...
