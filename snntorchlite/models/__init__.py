"""Complete networks, built from the public neurons, synapses and encoders."""

from ..synapses.patch_connections import Sheet
from .classifier import Classifier, Response
from .conv_spike.network import ConvSpikeNet
from .deep import DeepNet
from .izhikevich_cortex import Cortex
from .locally_connected_network import PatchNetwork
from .recording import Recording
from .sequence import SequenceNet
from .sparse_network import SparseNetwork
from .stdp_net import STDPNet

__all__ = [
    "Classifier",
    "ConvSpikeNet",
    "Cortex",
    "DeepNet",
    "PatchNetwork",
    "Recording",
    "Response",
    "STDPNet",
    "SequenceNet",
    "Sheet",
    "SparseNetwork",
]
