"""A neuron's parameters and settings: checking, clamping, saving and loading them."""
