"""ConvSpikeNet as its fast paths see it."""

from collections.abc import Iterator
from typing import Any, Protocol

from torch import Tensor, nn

from ...containers import Sequential
from ...encoding import PixelEncoder
from ...neurons.lif import LIF
from ...synapses.filter_bank import FilterBank
from ...synapses.recurrent import LateralInhibition


class Parts(Protocol):
    """What they need to know of the network."""

    variant: Any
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
