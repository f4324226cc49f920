"""The neuron base class, the surrogate gradients, and one file for each model."""

from . import surrogate as surrogate
