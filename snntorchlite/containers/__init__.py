"""Networks of layers over time, with one state."""

from .sequential import Sequential

__all__ = ["Sequential"]  # saved modules name the class by this path
