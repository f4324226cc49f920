"""Eligibility traces (e-prop), which carry the gradient from one chunk of a sequence to the next.

`network` is the entry point, and gives each layer of neurons a `layer`. That finds the weights that
feed its neurons by `input_paths`, and applies the two equations in `traces`.
"""
