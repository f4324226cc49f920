"""What every neuron shares: the base class, state, surrogate gradients and parameters."""

from . import surrogate as surrogate  # `snn.surrogate` looks it up here
