"""Counter-based random numbers, which are the same on every device and at any thread count."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

# The constants of SplitMix64 (Steele, Lea and Flood, 2014; Stafford's mix), as signed integers.
_GAMMA = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MULTIPLIER = 0xBF58476D1CE4E5B9 - 2**64
_SECOND_MULTIPLIER = 0x94D049BB133111EB - 2**64

NUM_QUANTILES = 1 << 16


def random_bits(key: Any, counter: Any) -> Any:
    """63 random bits that depend only on the key and the counter.

    This runs on int64 tensors and, when numba compiles it, on integers.
    """
    # Shifting a signed integer copies its sign bit. The masks clear those copies.
    z = (counter * _GAMMA) ^ key
    z = (z ^ ((z >> 30) & (2**34 - 1))) * _FIRST_MULTIPLIER
    z = (z ^ ((z >> 27) & (2**37 - 1))) * _SECOND_MULTIPLIER
    return (z ^ ((z >> 31) & (2**33 - 1))) & (2**63 - 1)


def key_from_seed(seed: int) -> int:
    """Hash a user's seed into a key for `random_bits`."""
    return int(random_bits(0, torch.tensor(seed + 1, device="cpu")))


@cache
def normal_quantiles() -> Tensor:
    """A table of equally likely values of N(0, 1), which reach out to 4.3 σ.

    Noise is looked up here because a computed value could round differently on another device.
    """
    bins = torch.arange(NUM_QUANTILES, dtype=torch.float64, device="cpu")
    probabilities = (bins + 0.5) / NUM_QUANTILES
    return torch.special.ndtri(probabilities).float()
