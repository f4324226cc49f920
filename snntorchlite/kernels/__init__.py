"""All numba and Triton code. Private: it knows tensors and graphs, never a model class."""
