"""Whole networks, composed from the public modules."""

from ..synapses.patches import Sheet
from .classifier import Classifier, Response
from .conv_spike import ConvSpikeNet
from .cortex import Cortex
from .patch import PatchNetwork
from .recording import Recording
from .sparse import SparseNetwork

__all__ = [
    "Classifier",
    "ConvSpikeNet",
    "Cortex",
    "PatchNetwork",
    "Recording",
    "Response",
    "Sheet",
    "SparseNetwork",
]
