"""Long's rule on one-byte weights, in integers, so that each neuron's sum stays exact.

The amount to move is rounded up or down at random, in proportion, so small updates are not lost.
Each side shares it out by systematic sampling: a running total of the synapses' exact shares, from
a random offset, gives a synapse one level each time that it passes a whole number.
"""

from typing import Any

LEVELS = 127  # a weight is -127 ... 127
LANES = 512  # the running total visits synapses 0, 512, 1024, ..., then 1, 513, ...: it vectorises
POINT = 31  # binary places of a share
MOST_SYNAPSES = 2**POINT // (2 * LEVELS) // 2
OLDEST = 2**16 - 1  # steps since a spike are counted up to here


def share(moved: Any, room: Any, bits: Any) -> tuple[Any, Any]:
    """The factor and offset with which shares of `room` > 0 add up to exactly `moved`.

    The same code serves int64 tensors and, compiled, numba's integers.
    """
    factor = ((moved << POINT) + room - 1) // room
    excess = factor * room - (moved << POINT)
    return factor, bits % (2**POINT - excess)


def amount(rate: float, room: Any, bits: Any) -> Any:
    """rate · room, rounded up or down at random. In integers, since not every GPU has float64."""
    high = int(rate * 2**32)
    low = int((rate * 2**32 - high) * 2**31)
    return (room * high + ((room * low) >> 31) + (bits >> 31)) >> 32
