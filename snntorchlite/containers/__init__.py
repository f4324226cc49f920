"""Networks of layers over time, with one state."""

from .sequential import Sequential

__all__ = ["Sequential"]  # modules that the first release saved name it here
