"""Hebbian learning: weights from patterns, and Long's spike-driven rule."""

import torch
from torch import Tensor, nn

from .._checks import FRACTION
from ..core.state import State, working_dtype
from .rule import BoundedRule


def hebbian_weights(patterns: Tensor) -> Tensor:
    """w_ij = (1 / p) Σ_k x_i^k x_j^k: [N, N] from p patterns [p, N]. The diagonal is kept."""
    if patterns.dim() != 2 or not len(patterns):
        raise ValueError(f"patterns must be [p, N] with p ≥ 1, got {list(patterns.shape)}")
    values = patterns if patterns.is_floating_point() else patterns.to(working_dtype(patterns))
    return values.T @ values / len(values)


class LongRule(BoundedRule):
    """Long's rule on a Linear layer: a neuron's weights change only when it fires.

    Synapses whose source has fired since the neuron's previous spike, this step included, gain what
    the others lose, so each neuron's sum of weights is constant. With G = Σ (w_max − w) over the
    first kind and L = Σ (w − w_min) over the second, learning_rate · min(G, L) moves, shared in
    proportion to those terms. No weight leaves its bounds. A step's change is the mean of those of
    the batch's samples. In `eval()` mode no weight changes.

    Args:
        layer: whose `weight` is changed in place.
        learning_rate: from 0 to 1.
        w_min, w_max: the bounds.
    """

    learning_rate: float

    def __init__(
        self,
        layer: nn.Linear,
        learning_rate: float = 0.01,
        *,
        w_min: float = -1.0,
        w_max: float = 1.0,
    ) -> None:
        if not isinstance(layer, nn.Linear):
            raise TypeError(f"LongRule trains an nn.Linear, got {type(layer).__name__}")
        super().__init__(layer, w_min, w_max)
        self._add_setting("learning_rate", learning_rate, FRACTION)

    def step(self, pre: Tensor, post: Tensor, state: State | None = None) -> State:
        """As `forward`, for the spikes [batch, ...] of one step."""
        return self(pre[None], post[None], state)

    @torch.no_grad()
    def forward(self, pre: Tensor, post: Tensor, state: State | None = None) -> State:
        """Learn from input spikes [T, batch, in] and output spikes [T, batch, out].

        Returns the state to go on from: "pre" and "post", the steps since each last fired.
        """
        state = self._resumed(state, self._rest(pre, post, torch.inf))
        weight = self.layer.weight.to(state["pre"].dtype)
        for inputs, outputs in zip(pre != 0, post != 0, strict=True):
            state = {"pre": torch.where(inputs, 0, state["pre"] + 1), "post": state["post"] + 1}
            if self.is_learning and len(inputs):
                recent = state["pre"][:, None, :] < state["post"][:, :, None]
                change = transfer(weight, recent, self.learning_rate, self.w_min, self.w_max)
                weight += (change * outputs[:, :, None]).mean(0)
            state["post"] = torch.where(outputs, 0, state["post"])
        if self.is_learning:
            self.layer.weight.copy_(weight)
        return state


def transfer(weight: Tensor, recent: Tensor, rate: float, low: float, high: float) -> Tensor:
    """The change of each neuron's weights [..., synapses] if it fires now."""
    gains = (high - weight).clamp(min=0) * recent
    losses = (weight - low).clamp(min=0) * ~recent
    gain, loss = gains.sum(-1, keepdim=True), losses.sum(-1, keepdim=True)
    moved = rate * torch.minimum(gain, loss)
    return torch.where(moved > 0, gains * (moved / gain) - losses * (moved / loss), 0)
