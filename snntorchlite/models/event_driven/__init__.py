"""Adapters that run a network on its event-driven CPU kernel. Importing one loads numba."""
