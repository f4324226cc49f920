"""Encodes sound as currents or spikes in frequency bands, and finds a spoken word in it."""

from .encoder import SoundEncoder

__all__ = ["SoundEncoder"]  # saved modules also name the class by this path
