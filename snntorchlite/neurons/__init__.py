"""The neuron models, one in each file, and the membrane that several of them share."""
