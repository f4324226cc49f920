"""The result of running a SparseNetwork or a PatchNetwork, and the helpers that assemble it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.state import State


class Recording(NamedTuple):
    """The spikes of a run as events, sorted by time step and then by neuron."""

    steps: Tensor
    """[spikes] each spike's time step. A resumed run goes on counting where the last one ended."""
    neurons: Tensor
    """[spikes] each spike's neuron."""
    state: State
    """The final state. Pass it to the next `run` to resume."""
    traces: State
    """[steps, traced neurons] for each recorded state variable."""


def concatenate_events(events: list[Tensor], device: torch.device) -> tuple[Tensor, Tensor]:
    """Join consecutive chunks [2, spikes] of events, and return their steps and their neurons."""
    no_events = torch.empty(2, 0, dtype=torch.int64, device=device)
    steps, neurons = torch.cat([no_events, *events], dim=1)
    return steps, neurons


def merge_by_step(events: list[np.ndarray]) -> Tensor:
    """Merge the events [2, spikes] that consecutive ranges of neurons fired over the same steps."""
    merged = np.concatenate(events, axis=1)
    return torch.from_numpy(merged[:, merged[0].argsort(kind="stable")])
