"""A block with a skip connection."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..core.state import State
from .layer_chain import Layers, at_rest, over_time, stepped
from .sequential import Sequential


class Residual(Sequential):
    """layers(x) + shortcut(x), over [T, batch, ...].

    With a neuron as the last layer, it adds spikes (Fang et al.'s SEW block, NeurIPS 2021). With a
    neuron after the block, it adds currents.

    Args:
        layers, named: as for `Sequential`, which it is indexed and edited like.
        shortcut: a layer, or a module that holds neurons, where the shape changes; x by default.
    """

    def __init__(
        self,
        *layers: nn.Module | Mapping[str, nn.Module],
        shortcut: nn.Module | None = None,
        **named: nn.Module,
    ) -> None:
        super().__init__(*layers, **named)
        self.register_module("shortcut", shortcut)

    def _layers(self) -> Layers:
        return [(name, layer) for name, layer in super()._layers() if name != "shortcut"]

    def _over_time(self, x: Tensor) -> Tensor:
        return _sum(super()._over_time(self._own(x)), over_time(self._skip(), x))

    def _rest(self, x: Tensor) -> State:
        return super()._rest(x) | at_rest(self._skip(), x)

    def _step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        main, main_state = super()._step(self._own(x), state)
        skip, skip_state = stepped(self._skip(), x, state)
        return _sum(main, skip), main_state | skip_state

    def _skip(self) -> Layers:
        shortcut = self._modules.get("shortcut")
        return [] if shortcut is None else [("shortcut", shortcut)]

    def _own(self, x: Tensor) -> Tensor:
        """A copy, if a layer might write to it."""
        return x.clone() if any(getattr(m, "inplace", False) for m in self.modules()) else x


def _sum(main: Tensor, skip: Tensor) -> Tensor:
    if not torch.jit.is_tracing() and main.shape != skip.shape:
        raise ValueError(
            f"the block gives {list(main.shape)}, but its shortcut {list(skip.shape)}; pass "
            "shortcut= a layer that gives the block's shape"
        )
    return main + skip
