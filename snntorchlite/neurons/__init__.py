"""The neuron base class, and one file for each model."""
