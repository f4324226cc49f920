"""Networks that compute in integers alone. `convert.to_integer` is the entry point.

`fixed_point` is the arithmetic, in which `neuron` evaluates the scan of any `step`. `weights`,
`loop` and `layers` are the other modules of such a network, and `builder` puts them together.

Between the modules, integers travel in float32 tensors, which can carry a gradient and hold up to
24 bits exactly.
"""
