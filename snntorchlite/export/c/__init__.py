"""Writes a step graph as C99.

`project` is the entry point, and `model_source` assembles the model's two files. `buffers` decides
where each node's value is kept, and `layers` writes a function for each node. The C itself is in
`templates/`, except for a neuron's equations, which `scan_code` prints from its scan.
"""
