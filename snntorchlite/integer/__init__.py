"""Networks that compute in integers alone. `convert.to_integer` is the entry point.

`fixed_point` is the arithmetic, into which `operations` translates the scan of any `step`.
`neuron`, `weights`, `loop` and `layers` are the network's modules, and `builder` assembles them.

Between the modules, integers travel in float32 tensors, which can carry a gradient and hold up to
24 bits exactly.
"""
