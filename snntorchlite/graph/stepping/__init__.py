"""The step graph: one time step of a network, in operations that need no PyTorch.

`expansion.trace_step` is the entry point. It replaces each neuron of a traced graph by the scan of
its `step`, by a delay, or by the parts of its feedback loop. `evaluation` runs the result.
"""
