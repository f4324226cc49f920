"""What the plasticity rules share."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import NUMBER
from .._private_api import stored_tensor
from ..core.parameters.module import ParameterModule
from ..core.state import State, checked_state, working_dtype


def check_plain_weight(layer: nn.Module) -> None:
    if stored_tensor(layer, "weight") is None:
        raise ValueError(
            "the layer's weight is computed from others (pruned or parametrised), so a change to "
            "it would be lost; remove that, and mask the weight after each update instead"
        )


class BoundedRule(ParameterModule):
    """A rule that changes `layer.weight` in place, within [w_min, w_max], from spike trains.

    Like a neuron's, its state is a dict that the caller owns.
    """

    w_min: float
    w_max: float

    def __init__(self, layer: Any, w_min: float, w_max: float) -> None:
        super().__init__()
        self.layer = layer
        self._add_setting("w_min", w_min, NUMBER)
        self._add_setting("w_max", w_max, NUMBER)
        if not -torch.inf < w_min < w_max < torch.inf:
            raise ValueError(f"w_min must be below w_max, and both finite; got {w_min} and {w_max}")

    @property
    def is_learning(self) -> bool:
        """Whether weights change: neither the rule nor its layer is in `eval()` mode."""
        return self.training and self.layer.training

    def _rest(self, pre: Tensor, post: Tensor, value: float) -> State:
        """One number for each neuron on both sides. Refuses trains that do not fit the layer."""
        check_plain_weight(self.layer)
        weight, rank = self.layer.weight, 3 if isinstance(self.layer, nn.Linear) else 5
        sources = weight.shape[1] * getattr(self.layer, "groups", 1)
        fits = pre.dim() == post.dim() == rank and pre.shape[:2] == post.shape[:2]
        if not fits or (pre.shape[2], post.shape[2]) != (sources, len(weight)):
            rest = ", H, W" if rank == 5 else ""
            raise ValueError(
                f"pre must be [T, batch, {sources}{rest}] and post "
                f"[T, batch, {len(weight)}{rest}]; got {list(pre.shape)} and {list(post.shape)}. "
                "For one step, use `step`."
            )
        return {
            name: train.new_full(train.shape[1:], value, dtype=working_dtype(weight))
            for name, train in (("pre", pre), ("post", post))
        }

    @staticmethod
    def _resumed(state: State | None, rest: State) -> State:
        return rest if state is None else checked_state(state, rest)
