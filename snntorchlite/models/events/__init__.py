"""Each file lays a network's parts out for its event-driven kernel. Importing one loads numba."""
