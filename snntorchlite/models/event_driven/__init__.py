"""Each file prepares a network for its event-driven CPU kernel. Importing one loads numba."""
