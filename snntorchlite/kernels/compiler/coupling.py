"""A scan whose neurons hear each other: what leaves it in one step enters it in the next."""

from typing import Literal, NamedTuple

from torch import Tensor

Kind = Literal["matrix", "others"]


class Coupling(NamedTuple):
    """Adds to the input, along its last axis and from the previous step's output s:

    "matrix": s · weightᵀ + bias. "others": weight · (Σ s − s), with a weight that broadcasts.
    """

    kind: Kind
    weight: Tensor
    bias: Tensor | None
    last: Tensor  # the output before the first step


def feedback(kind: Kind, output: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if kind == "others":
        return weight * (output.sum(-1, keepdim=True) - output)
    return output @ weight.T if bias is None else output @ weight.T + bias


class Loop(NamedTuple):
    """For a launcher: entry[t] = source[t] + the feedback of the exit one step earlier.

    A reverse scan takes the feedback's transpose. If the entry port has a buffer, it is filled.
    """

    kind: Kind
    entry: str
    exit: str
    source: Tensor
    weight: Tensor  # [N, N], or shaped like one step
    bias: Tensor | None = None
    before: Tensor | None = None  # the exit before the first step; no feedback there if None
    is_spikes: bool = False  # whether the exit is mostly zeros
    fired: Tensor | None = None  # [T, rows, words], for a bit wherever a spike comes in
