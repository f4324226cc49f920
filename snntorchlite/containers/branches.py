"""Paths that part and meet in any way, as an imported or a converted network's do."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import has_hooks
from ..synapses.scale_and_rearrange import Scale
from .sequential import Sequential


class Branches(nn.Module):
    """Path n leads from the place `ends[n][0]` to `ends[n][1]`; all that arrives there is summed.

    Place 0 is the input [T, batch, ...], and the last one the output. At a place among the `joins`,
    it is concatenated along that dimension.
    """

    takes_any_layout = True

    def __init__(
        self,
        paths: list[Sequential],
        ends: list[tuple[int, int]],
        joins: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.paths, self.ends, self.joins = nn.ModuleList(paths), ends, dict(joins or {})

    def forward(self, x: Tensor) -> Tensor:
        arrived, last_use = {0: [x]}, {start: n for n, (start, _) in enumerate(self.ends)}
        path: Any
        for n, (path, (start, end)) in enumerate(zip(self.paths, self.ends, strict=True)):
            arrived[start] = [self._met(start, arrived[start])]
            (given,), terms = arrived[start], arrived.setdefault(end, [])
            if terms and end not in self.joins and _only_scales(path, given):
                terms[-1] = terms[-1].addcmul(given, path[0].scale)  # one pass over memory, for two
            else:
                terms.append(path(given))
            if last_use[start] == n:
                del arrived[start]
        return self._met(*max(arrived.items()))

    def _met(self, place: int, terms: list[Tensor]) -> Tensor:
        if place in self.joins and len(terms) > 1:
            return torch.cat(terms, self.joins[place])
        return sum(terms[1:], terms[0])


def _only_scales(path: Any, x: Tensor) -> bool:
    if not has_values(x) or len(path) != 1 or type(path[0]) is not Scale:
        return False
    return path[0].shift is None and not (has_hooks(path) or has_hooks(path[0]))
