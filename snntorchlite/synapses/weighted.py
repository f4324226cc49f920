"""The layers whose weights count as synapses."""

from torch import nn

from .filters import FilterBank

SYNAPTIC_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, FilterBank)
