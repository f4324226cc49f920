"""The conv-to-spike MNIST network, and its fast paths for the CPU and for GPUs."""

from .network import ConvSpikeNet

__all__ = ["ConvSpikeNet"]  # saved modules name the class by this path
