"""The conv-to-spike MNIST network, and the three ways to run it: reference, CPU and GPU."""

from .network import ConvSpikeNet

__all__ = ["ConvSpikeNet"]  # saved modules refer to the class by this path
