"""Random numbers that are a function of a counter, so that no thread or device changes them."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

# The constants of SplitMix64 (Steele, Lea and Flood, 2014; Stafford's mix), as signed integers.
_GAMMA = 0x9E3779B97F4A7C15 - 2**64
_FIRST = 0xBF58476D1CE4E5B9 - 2**64
_SECOND = 0x94D049BB133111EB - 2**64

NORMAL_LEVELS = 1 << 16


def random_bits(key: Any, counter: Any) -> Any:
    """63 random bits. The same code serves int64 tensors and, compiled, numba's integers."""
    z = (counter * _GAMMA) ^ key
    z = (z ^ ((z >> 30) & (2**34 - 1))) * _FIRST
    z = (z ^ ((z >> 27) & (2**37 - 1))) * _SECOND
    return (z ^ ((z >> 31) & (2**33 - 1))) & (2**63 - 1)


def key_of(seed: int) -> int:
    return int(random_bits(0, torch.tensor(seed + 1, device="cpu")))


@cache
def normal_quantiles() -> Tensor:
    """Equally likely values of N(0, 1), out to 4.3 σ. A look-up rounds alike everywhere."""
    middles = (torch.arange(NORMAL_LEVELS, dtype=torch.float64, device="cpu") + 0.5) / NORMAL_LEVELS
    return torch.special.ndtri(middles).float()
