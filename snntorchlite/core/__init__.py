"""What every neuron shares: the base class, state, surrogate gradients and parameters."""
