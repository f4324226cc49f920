"""Packing spikes into bits, eight to a byte, on any device."""

import torch
from torch import Tensor, nn

from ..memory_pool import allocate

_SAMPLE_SIZE = 64
_PIECE_SIZE = 1 << 16  # checked at a time, so that the temporary values stay in the cache


def pack_bits(spikes: Tensor) -> Tensor:
    """Pack a vector of zeros and ones. Bit k of all bytes holds the k-th eighth of the vector."""
    flags = spikes.bool().view(torch.uint8)
    if missing := -len(flags) % 8:
        flags = nn.functional.pad(flags, (0, missing))
    return (flags.view(8, -1) << _bit_positions(flags)).sum(0, dtype=torch.uint8)


def unpack_bits(packed: Tensor, count: int, dtype: torch.dtype) -> Tensor:
    flags = (packed >> _bit_positions(packed)).bitwise_and_(1)
    return allocate(packed, [count], dtype).copy_(flags.view(-1)[:count])


def _bit_positions(like: Tensor) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=like.device)[:, None]


def are_spikes(values: Tensor) -> bool:
    """True for a vector of only zeros and ones. A small sample rules out most other vectors."""
    sample = values[:: max(1, len(values) // _SAMPLE_SIZE) | 1]  # an odd stride mixes the columns
    return _is_binary(sample) and all(map(_is_binary, values.split(_PIECE_SIZE)))


def _is_binary(values: Tensor) -> bool:
    return torch.equal(values, values.bool().to(values.dtype))
