"""The base class and the checks that the plasticity rules share."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import NUMBER
from .._private_api import stored_tensor
from ..core.parameters.module import ParameterModule
from ..core.state import State, working_dtype


def check_plain_weight(layer: nn.Module) -> None:
    """Raise unless `layer.weight` is a stored tensor, which a rule can change in place."""
    if stored_tensor(layer, "weight") is None:
        raise ValueError(
            "the layer is pruned or parametrised, so its weight is recomputed from other tensors "
            "and any update would be lost; remove the pruning or parametrisation, and mask the "
            "weight after each update instead"
        )


class BoundedRule(ParameterModule):
    """A rule that learns from spike trains, and keeps `layer.weight` within [w_min, w_max].

    It changes the weight in place. As with a neuron, its state is a dict that the caller keeps.
    """

    w_min: float
    w_max: float

    def __init__(self, layer: Any, w_min: float, w_max: float) -> None:
        super().__init__()
        self.layer = layer
        self._add_setting("w_min", w_min, NUMBER)
        self._add_setting("w_max", w_max, NUMBER)
        if not -torch.inf < w_min < w_max < torch.inf:
            raise ValueError(
                f"w_min must be less than w_max, and both must be finite; got {w_min} and {w_max}"
            )

    @property
    def is_learning(self) -> bool:
        """Whether weights change. They do unless the rule or its layer is in `eval()` mode."""
        return self.training and self.layer.training

    def _check_call(self, pre: Tensor, post: Tensor) -> None:
        """Raise unless the layer's weight can be changed, and both spike trains fit the layer."""
        check_plain_weight(self.layer)
        weight = self.layer.weight
        outputs = len(weight)
        inputs = weight.shape[1] * getattr(self.layer, "groups", 1)
        is_linear = isinstance(self.layer, nn.Linear)
        dims = 3 if is_linear else 5
        fits = (
            pre.dim() == post.dim() == dims
            and pre.shape[:2] == post.shape[:2]
            and pre.shape[2] == inputs
            and post.shape[2] == outputs
        )
        if not fits:
            spatial = "" if is_linear else ", H, W"
            raise ValueError(
                f"pre must be [T, batch, {inputs}{spatial}] and post "
                f"[T, batch, {outputs}{spatial}]; got {list(pre.shape)} and {list(post.shape)}. "
                "For one step, use `step`."
            )

    def _filled_state(self, pre: Tensor, post: Tensor, value: float) -> State:
        """A state with `value` for every presynaptic and postsynaptic neuron of every sample."""
        dtype = working_dtype(self.layer.weight)
        return {
            "pre": pre.new_full(pre.shape[1:], value, dtype=dtype),
            "post": post.new_full(post.shape[1:], value, dtype=dtype),
        }
