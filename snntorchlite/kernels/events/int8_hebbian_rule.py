"""The integer arithmetic of Long's learning rule on one-byte weights.

When a neuron fires, weight moves from its inactive synapses to its recently active ones. A
synapse's headroom is how far its weight is from the bound that it moves towards.

The amount to transfer is rounded stochastically, so that small updates are not lost. Each of the
two groups then divides it in proportion to headroom, by systematic sampling: a running total of
the synapses' exact portions starts at a random offset, and a synapse changes by one level each
time the total passes a whole number. So the sum of a neuron's weights stays exactly the same.

The reference path calls these functions on int64 tensors, and numba compiles them for the kernel.
"""

from typing import Any

MAX_WEIGHT = 127  # a weight is an integer from -127 to 127
MAX_AGE = 2**16 - 1  # a neuron's age, the number of steps since it last fired, saturates here
FRACTION_BITS = 31  # the running total is a fixed-point number with this many binary places
# This limit keeps a neuron's total headroom under half of 2**FRACTION_BITS.
MAX_PATCH_SYNAPSES = 2**FRACTION_BITS // (2 * MAX_WEIGHT) // 2
# The running total visits synapses 0, 512, 1024, ..., then 1, 513, ..., so that it vectorises.
SAMPLING_LANES = 512
# An update draws three random numbers: for the amount, and for the offset of each group.
DRAWS_PER_UPDATE = 3


def transfer_amount(learning_rate: float, headroom: Any, random_bits: Any) -> Any:
    """`learning_rate * headroom`, rounded stochastically to a whole number of levels."""
    # Not every GPU has float64, so the rate is split into its first 32 binary places and next 31.
    rate_high = int(learning_rate * 2**32)
    rate_low = int((learning_rate * 2**32 - rate_high) * 2**31)
    product = headroom * rate_high + ((headroom * rate_low) >> 31)
    random_fraction = random_bits >> 31  # 32 of the 63 bits
    return (product + random_fraction) >> 32


def sampling_factor_and_offset(amount: Any, headroom: Any, random_bits: Any) -> tuple[Any, Any]:
    """The fixed-point portion for one level of headroom, and the running total's random start.

    With these, the changes of a group whose total `headroom` is positive add up to `amount`.
    """
    factor = ((amount << FRACTION_BITS) + headroom - 1) // headroom
    # The factor is rounded up. The offset leaves room for that, so that no extra level is given.
    excess = factor * headroom - (amount << FRACTION_BITS)
    offset = random_bits % (2**FRACTION_BITS - excess)
    return factor, offset
