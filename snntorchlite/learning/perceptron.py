"""Rosenblatt's perceptron (1958)."""

import torch
from torch import Tensor, nn

from .._checks import POSITIVE, check
from ..containers import Sequential
from ..core.state import State
from ..neurons.mcculloch_pitts import McCullochPitts
from .rule import check_plain_weight


class _Above(McCullochPitts):
    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return 1 - self.spike(self.threshold - x), state


class Perceptron(Sequential):
    """1 where w·x + b > 0, else 0: [T, batch, in_features] to [T, batch, out_features].

    `linear` holds w and b, which start at zero.
    """

    linear: nn.Linear

    def __init__(self, in_features: int, out_features: int = 1) -> None:
        super().__init__(linear=nn.Linear(in_features, out_features), unit=_Above(0.0))
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)

    @torch.no_grad()
    def learn(self, x: Tensor, target: Tensor, learning_rate: float = 1.0) -> Tensor:
        """After each sample in turn, w += rate · (target − output) · x, and b likewise.

        `x` is [..., in_features] and `target` [..., out_features], of 0 and 1. Returns the outputs,
        each from before its own update. In `eval()` mode no weight changes.
        """
        check("learning_rate", learning_rate, POSITIVE)
        check_plain_weight(self.linear)
        weight, shape = self.linear.weight, (*x.shape[:-1], self.linear.out_features)
        if x.shape[-1:] != weight.shape[1:] or target.shape != shape:
            raise ValueError(
                f"x must be [..., {weight.shape[1]}] and target {list(shape)}; "
                f"got {list(x.shape)} and {list(target.shape)}"
            )
        samples, targets = (t.to(weight.dtype).reshape(-1, t.shape[-1]) for t in (x, target))
        outputs = torch.empty_like(targets)
        for sample, wanted, output in zip(samples, targets, outputs, strict=True):
            output.copy_(self.step(sample, {})[0])
            if self.training:
                weight += learning_rate * torch.outer(wanted - output, sample)
                self.linear.bias.add_(learning_rate * (wanted - output))
        return outputs.view(shape)
