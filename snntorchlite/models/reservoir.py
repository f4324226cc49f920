"""A spiking classifier for series, in which only the output layer has to be learned.

The design follows MiniRocket (Dempster et al., arXiv:2012.08791), which describes a series
by how often each of many random filters, at many dilations, exceeds a threshold. Here that is the
firing rate of a LIF neuron, and the filters see only the past, so the network can run on a stream.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check_count
from ..containers import Sequential
from ..neurons.lif import LIF
from ..sound import SoundEncoder
from ..synapses.delay_line import DelayLine
from .sequence import SequenceNet

MAX_CHANNELS = 32  # more are first projected onto this many

_TAPS = 11  # of each filter
_DILATIONS = 12
_TAU_MEM = 1.5  # steps
_MAX_CHANNELS_PER_FILTER = 9
_LEVEL_FILTERS = 0.2  # this fraction responds to a constant input, and the others do not


class ReservoirNet(SequenceNet):
    """A `SequenceNet` whose one hidden layer has fixed, random filters over the recent input.

        I[d, k](t) = Σ_j w[k, j] · x(t − j · dilation[d])

    is the input of the LIF neuron (d, k). Half of the filters take the input's change over one step
    instead of x. The dilations rise geometrically from 1, until the filters reach over `span`. The
    output is a weighted sum of the spikes, whose mean over the sequence scores each class.

    Args:
        shape: the shape of one step's input, or its number of channels.
        classes: the number of labels.
        neurons: the number of hidden neurons. It is rounded up to a multiple of the 12 dilations.
        span: how far back the longest filters reach, in ms.
        dt: the time step, in ms.
        encoder: for a network that classifies sound, the encoder that produces its input.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        classes: int,
        neurons: int = 2400,
        span: float = 100.0,
        *,
        dt: float | None = None,
        encoder: SoundEncoder | None = None,
    ) -> None:
        super().__init__(shape, classes, hidden=[], dt=dt, encoder=encoder)
        layers: dict[str, nn.Module] = {}
        channels = math.prod(self.shape)
        if channels > MAX_CHANNELS:
            layers["mix"] = nn.Linear(channels, MAX_CHANNELS, bias=False)
            channels = MAX_CHANNELS
        filter_count = math.ceil(check_count("neurons", neurons) / _DILATIONS)
        size = _DILATIONS * filter_count
        layers["taps"] = DelayLine(_make_delay_steps(span / self.dt), self.dt)
        layers["windows"] = nn.Flatten(2)
        layers["filters"] = _make_filters(filter_count, channels)
        layers["flatten"] = nn.Flatten()
        layers["lif1"] = LIF(
            _TAU_MEM * self.dt, v_reset=torch.zeros(size), v_threshold=torch.ones(size), dt=self.dt
        )
        layers["output"] = nn.Linear(size, classes)
        self.layers = Sequential(**layers)


def _make_delay_steps(span_steps: float) -> Tensor:
    """[dilations, 2, taps]. The second set of taps is a step later, to give the input's change."""
    longest_dilation = max(1.0, (span_steps - 1) / (_TAPS - 1))
    exponents = torch.linspace(0, 1, _DILATIONS, dtype=torch.float64)
    dilations = (longest_dilation**exponents + 1e-6).long()
    return dilations[:, None, None] * torch.arange(_TAPS) + torch.arange(2)[:, None]


def _make_filters(count: int, channels: int) -> nn.Linear:
    """Random filters from [2, taps, channels], each of which uses only a few of the channels."""
    weights = torch.randn(count, _TAPS, channels)
    ignores_level = torch.rand(count, 1, 1) >= _LEVEL_FILTERS
    weights -= ignores_level * weights.mean(1, keepdim=True)
    used_counts = (min(channels, _MAX_CHANNELS_PER_FILTER) + 1) ** torch.rand(count, 1, 1)
    weights *= torch.rand(count, 1, channels).argsort(2) < used_counts.floor()
    takes_change = (torch.arange(count) % 2)[:, None, None]
    filters = nn.Linear(2 * _TAPS * channels, count, bias=False)
    filters.weight.data = torch.stack([weights, -weights * takes_change], dim=1).flatten(1)
    return filters
