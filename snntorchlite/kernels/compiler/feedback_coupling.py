"""Describes coupling: a layer's output at one time step is fed back to its input at the next."""

from typing import Literal, NamedTuple

from torch import Tensor

CouplingKind = Literal["matrix", "others"]


class Coupling(NamedTuple):
    """The feedback that is added to the input, computed from the previous step's output s.

    - "matrix" is a recurrent connection: s · weightᵀ + bias.
    - "others" is lateral inhibition: weight · (Σ s − s). Each neuron receives the sum of all the
      other neurons' outputs, and the weight broadcasts to one time step.

    Both act along the last axis.
    """

    kind: CouplingKind
    weight: Tensor
    bias: Tensor | None
    last: Tensor  # the output before the first step


def compute_feedback(
    kind: CouplingKind, output: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Tensor:
    """Compute in plain PyTorch what `output` adds to the next step's input."""
    if kind == "others":
        return weight * (output.sum(-1, keepdim=True) - output)
    product = output @ weight.T
    return product if bias is None else product + bias


class FeedbackLoop(NamedTuple):
    """Tells a launcher how to connect one of a scan's output ports to one of its input ports.

    At step t, the input port receives `external[t]` plus the feedback of the output port's value
    at the step before. A reverse scan uses the transpose of the feedback. If the launcher is given
    a buffer for the input port, it stores those sums there.
    """

    kind: CouplingKind
    input_port: str
    output_port: str
    external: Tensor  # [T, ..., N]
    weight: Tensor  # [N, N] for "matrix", and the shape of one time step for "others"
    bias: Tensor | None = None
    initial_output: Tensor | None = None  # if None, the first step receives no feedback
    is_spikes: bool = False  # whether the output is 0 or 1, and so mostly zeros
    # [T, samples, words]. If given, the CPU sets a bit for each spike that is fed back at a step.
    spike_bits: Tensor | None = None
