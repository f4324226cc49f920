"""Finds out by experiment which earlier input each output of a delay repeats."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import Unfusable
from ...synapses.delay import Delay


class Taps(NamedTuple):
    """The layer of a "delay" node, whose output j is its input sources[j] of lags[j] steps ago."""

    delay: Delay
    lags: Tensor  # int64, flattened
    sources: Tensor


def find_taps(delay: Delay, shape: tuple[int, ...]) -> Taps:
    """Number the values of the delay's history, and see which numbers come out.

    That serves every subclass, whichever way it reads its history. Raises `Unfusable`.
    """
    size = math.prod(shape)
    state = delay.initial_state(torch.zeros(1, *shape))
    if list(state) != ["pending"]:
        raise Unfusable("it has more state than a delay")
    past_steps = state["pending"].shape[-1]
    numbers = torch.arange((past_steps + 1) * size, dtype=torch.float64)
    positions = _step_on_history(delay, numbers, shape).long().clamp(0, len(numbers) - 1)
    noise = torch.randn_like(numbers)
    if not torch.equal(_step_on_history(delay, noise, shape), noise[positions]):
        raise Unfusable("it does more than delay its input")
    return Taps(delay, past_steps - positions // size, positions % size)


def _step_on_history(delay: Delay, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The flattened output for a flattened history, which ends with the present input."""
    history = values.view(-1, 1, *shape)
    output, _ = delay.step(history[-1], {"pending": history[:-1].movedim(0, -1)})
    return output.flatten()
