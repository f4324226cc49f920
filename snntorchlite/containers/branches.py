"""A network whose paths split and merge in any way, as imported and converted networks do."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._modification_checks import is_unmodified
from ..synapses.scale_and_rearrange import Scale
from .sequential import Sequential


class Branches(nn.Module):
    """A directed graph whose edges are `Sequential` paths between numbered junctions.

    Junction 0 is the input [T, batch, ...], and the one with the highest number is the output.

    Args:
        paths: the edges, in the order in which they run.
        ends: for each path, the junction where it starts and the one where it ends.
        joins: for a junction that concatenates its inputs, the dimension. The others sum theirs.
    """

    takes_any_layout = True

    def __init__(
        self,
        paths: list[Sequential],
        ends: list[tuple[int, int]],
        joins: Mapping[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.paths = nn.ModuleList(paths)
        self.ends = ends
        self.joins = dict(joins or {})

    def forward(self, x: Tensor) -> Tensor:
        inputs_at = {0: [x]}
        last_path_from = {start: index for index, (start, _) in enumerate(self.ends)}
        path: Any
        for index, (path, (start, end)) in enumerate(zip(self.paths, self.ends, strict=True)):
            source = self._merge(start, inputs_at[start])
            inputs_at[start] = [source]  # further paths from here need not merge them again
            terms = inputs_at.setdefault(end, [])
            if terms and end not in self.joins and _only_scales(path, source):
                terms[-1] = terms[-1].addcmul(source, path[0].scale)  # saves a pass over memory
            else:
                terms.append(path(source))
            if last_path_from[start] == index:
                del inputs_at[start]  # frees the memory
        output_junction = max(inputs_at)
        return self._merge(output_junction, inputs_at[output_junction])

    def _merge(self, junction: int, terms: list[Tensor]) -> Tensor:
        if junction in self.joins and len(terms) > 1:
            return torch.cat(terms, self.joins[junction])
        return sum(terms[1:], terms[0])


def _only_scales(path: Any, x: Tensor) -> bool:
    if not has_values(x) or len(path) != 1:
        return False
    return is_unmodified(path[0], [Scale]) and path[0].shift is None and is_unmodified(path)
