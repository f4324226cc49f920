"""Synaptic kernels and connections."""
