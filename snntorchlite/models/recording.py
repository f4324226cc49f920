"""What a run of a large network returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.state import State


class Recording(NamedTuple):
    """Spikes as events, in the order of time and then of the neurons."""

    steps: Tensor
    """[spikes] each spike's step, counted from rest, also in a continued run."""
    neurons: Tensor
    """[spikes] each spike's neuron."""
    state: State
    """Pass it to the next `run` to go on."""
    traces: State
    """[steps, chosen neurons] for each recorded state variable."""


def joined(events: list[Tensor], device: torch.device) -> tuple[Tensor, Tensor]:
    """Steps and neurons, from pieces [2, spikes]."""
    steps, neurons = torch.cat(
        [torch.empty(2, 0, dtype=torch.int64, device=device), *events], dim=1
    )
    return steps, neurons
