"""Traces a module's own `forward` into a graph of operations, and evaluates that graph.

`tracing.trace` is the entry point. It returns a list of `nodes.Node`, or raises an
`errors.TraceError` that names the unsupported operation and its place in the user's code.
`stepping` takes the neurons of such a graph apart, for code that runs outside PyTorch.
"""
