"""Whole networks, composed from the public modules."""

from .classifier import Classifier, Response
from .conv_spike import ConvSpikeNet

__all__ = ["Classifier", "ConvSpikeNet", "Response"]
