"""A network as a graph of operations, traced from its own `forward`."""
