"""Turns the edges of an imported graph into containers that connect its layers.

Every node and every edge starts as a path between two junctions. Pairs of paths are then merged:
consecutive ones into a longer path, a loop into a `Recurrent`, and parallel ones into a `Residual`.
If several paths remain, they become a `Branches`.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Literal, NamedTuple

from torch import nn

from ..containers import Sequential
from ..containers.branches import Branches
from ..containers.residual import Residual
from ..core.layer_step import contains_neurons
from ..synapses.delay import Delay
from ..synapses.recurrent import Recurrent

Edges = set[tuple[str, str]]  # the names of each edge's start and end


class _Junction(NamedTuple):
    """The point just before or after a node. All paths that arrive there are summed."""

    node: str
    side: Literal["before", "after"]


@dataclass(eq=False)
class _Path:
    start: _Junction
    end: _Junction
    layers: list[nn.Module]


def connect_layers(
    edges: Edges, input_name: str, output_name: str, make_layers: Callable[[str], list[nn.Module]]
) -> Sequential:
    """Build the network for a graph. `make_layers` returns the layers for a node's name."""
    names = {name for edge in edges for name in edge}
    _check_connected(names, edges, input_name, output_name)

    paths = []
    for start, end in sorted(edges):
        paths.append(_Path(_Junction(start, "after"), _Junction(end, "before"), []))
    for name in sorted(names - {input_name, output_name}):
        paths.append(_Path(_Junction(name, "before"), _Junction(name, "after"), make_layers(name)))

    while merge := _find_merge(paths):
        first, second, merged = merge
        paths.remove(first)
        paths.remove(second)
        paths.append(merged)
    if len(paths) == 1:
        return Sequential(*paths[0].layers)
    return Sequential(_make_branches(paths))


def _check_connected(names: set[str], edges: Edges, input_name: str, output_name: str) -> None:
    reversed_edges = {(end, start) for start, end in edges}
    between = _find_reachable(input_name, edges) & _find_reachable(output_name, reversed_edges)
    # This also catches an input or an output that has no edge, and so is missing from `names`.
    stray = names.symmetric_difference(between | {input_name, output_name})
    if stray:
        raise ValueError(
            f"node {min(stray)!r} is on no way from the input to the output; connect or remove it"
        )


def _find_reachable(name: str, edges: Edges) -> set[str]:
    reached = {name}
    while True:
        successors = {end for start, end in edges if start in reached}
        if successors <= reached:
            return reached
        reached |= successors


def _find_merge(paths: list[_Path]) -> tuple[_Path, _Path, _Path] | None:
    """Return two paths and a single one that can replace them, or None if there are none."""
    leaving: dict[_Junction, list[_Path]] = defaultdict(list)
    arriving: dict[_Junction, list[_Path]] = defaultdict(list)
    for path in paths:
        leaving[path.start].append(path)
        arriving[path.end].append(path)

    # Two consecutive paths, with no fork or sum between them.
    for junction, incoming in arriving.items():
        if len(incoming) == 1 and len(leaving[junction]) == 1:
            first = incoming[0]
            second = leaving[junction][0]
            return first, second, _Path(first.start, second.end, first.layers + second.layers)

    # A path, and another one from its end back to its start.
    for path in paths:
        if len(leaving[path.start]) == 1 and len(arriving[path.end]) == 1:
            for feedback in leaving[path.end]:
                if feedback.end == path.start:
                    loop = _make_recurrent(path, feedback)
                    return path, feedback, _Path(path.start, path.end, [loop])

    # Two parallel paths, of which the shorter becomes the shortcut.
    for path in paths:
        for other in leaving[path.start]:
            is_parallel = other is not path and other.end == path.end
            if is_parallel and len(other.layers) <= len(path.layers):
                shortcut = _as_one_module(other.layers, Sequential) if other.layers else None
                residual = Residual(*path.layers, shortcut=shortcut)
                return path, other, _Path(path.start, path.end, [residual])
    return None


def _as_one_module(layers: list[nn.Module], container: type[nn.Module]) -> nn.Module:
    return layers[0] if len(layers) == 1 else container(*layers)


def _make_recurrent(forward: _Path, feedback: _Path) -> Recurrent:
    # `Recurrent` already delays its feedback by one step.
    connection = [layer for layer in feedback.layers if not _is_delay_up_to_one_step(layer)]
    forward_has_neurons = any(contains_neurons(layer) for layer in forward.layers)
    feedback_has_neurons = any(contains_neurons(layer) for layer in connection)
    if not forward_has_neurons or feedback_has_neurons:
        raise ValueError(
            f"node {forward.start.node!r} cannot be imported: a loop must go through neurons, and "
            "come back through weights alone, in one step; join its neurons into one node, "
            "and remove any delay from it"
        )
    return Recurrent(
        _as_one_module(forward.layers, Sequential), _as_one_module(connection, nn.Sequential)
    )


def _is_delay_up_to_one_step(layer: nn.Module) -> bool:
    return type(layer) is Delay and bool(((layer.delay / layer.dt).round() <= 1).all())


def _make_branches(paths: list[_Path]) -> Branches:
    sorter: TopologicalSorter[_Junction] = TopologicalSorter()
    for path in paths:
        sorter.add(path.end, path.start)
    try:
        index_of = {junction: index for index, junction in enumerate(sorter.static_order())}
    except CycleError as error:
        _, cycle = error.args
        raise ValueError(
            f"the loop through {cycle[0].node!r} cannot be imported: a loop must have one way in "
            "and one way out"
        ) from None
    paths = sorted(paths, key=lambda path: index_of[path.start])
    ends = [(index_of[path.start], index_of[path.end]) for path in paths]
    return Branches([Sequential(*path.layers) for path in paths], ends)
