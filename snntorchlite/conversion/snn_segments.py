"""Represents the spiking network under construction as linked segments, and assembles them."""

from collections import Counter
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

from torch import nn

from ..containers import Sequential
from ..containers.branches import Branches


@dataclass(eq=False)
class Segment:
    """Layers that run one after another on the output of earlier segments.

    Attributes:
        inputs: the earlier segments. The network's input is the one segment that has none.
        layers: by name. A segment with several inputs has no layers, and only combines them.
        concat_dim: the dimension along which the inputs are concatenated, or None to sum them.
        outputs_current: whether a layer of weights has come since the last neurons.
        outputs_spikes: whether the output is only 0 or 1.
    """

    inputs: list["Segment"]
    layers: dict[str, nn.Module] = field(default_factory=dict)
    concat_dim: int | None = None
    outputs_current: bool = False
    outputs_spikes: bool = False

    def followed_by(self, layers: dict[str, nn.Module]) -> "Segment":
        """Return a new segment that applies the layers to this one's output."""
        return Segment([self], layers, outputs_current=self.outputs_current)


def assemble(output: Segment) -> Sequential:
    """Return the network that ends in this segment.

    A junction is a segment where the network starts, ends, forks or merges. The layers between two
    junctions become a `Sequential`. If there are several such paths, a `Branches` connects them.
    """
    segments = _sort_topologically(output)
    use_counts = Counter(source for segment in segments for source in segment.inputs)
    junctions = [s for s in segments if len(s.inputs) != 1 or use_counts[s] != 1]
    index_of = {junction: index for index, junction in enumerate(junctions)}

    paths = []
    ends = []
    for junction in junctions:
        for segment in junction.inputs:
            # Walk back to the previous junction, and collect the layers on the way.
            layers = list(junction.layers.items())
            while segment not in index_of:
                layers = [*segment.layers.items(), *layers]
                (segment,) = segment.inputs
            paths.append(Sequential(dict(layers)))
            ends.append((index_of[segment], index_of[junction]))
    if len(paths) == 1:
        return paths[0]
    concat_dims = {index_of[j]: j.concat_dim for j in junctions if j.concat_dim is not None}
    return Sequential(branches=Branches(paths, ends, concat_dims))


def _sort_topologically(output: Segment) -> list[Segment]:
    """Return the output and all segments that lead to it, each one after its inputs."""
    sorter: TopologicalSorter[Segment] = TopologicalSorter()
    stack = [output]
    seen = {output}
    while stack:
        segment = stack.pop()
        sorter.add(segment, *segment.inputs)
        for source in segment.inputs:
            if source not in seen:
                seen.add(source)
                stack.append(source)
    return list(sorter.static_order())
