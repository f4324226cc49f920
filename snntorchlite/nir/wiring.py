"""From a graph's edges to containers: chains, sums and loops."""

from collections.abc import Callable, Iterator
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import nir
from torch import nn

from ..containers import Sequential
from ..containers.branches import Branches
from ..containers.residual import Residual
from ..core.nested_steps import contains_neurons
from ..synapses.delay import Delay
from ..synapses.recurrent import Recurrent

Nodes = dict[str, nir.NIRNode]
Edges = set[tuple[str, str]]


class _Path(NamedTuple):
    """Layers between two places, where all that arrives is summed: before a node, or after it."""

    start: tuple[str, str]
    end: tuple[str, str]
    layers: list[nn.Module]


def flattened(graph: nir.NIRGraph) -> tuple[Nodes, Edges]:
    """With subgraphs opened, and the inputs and outputs inside them bridged."""
    nodes, edges = dict(graph.nodes), {(a, b) for a, b in graph.edges}
    for name, node in graph.nodes.items():
        if isinstance(node, nir.NIRGraph):
            inner_nodes, inner_edges = flattened(node)
            del nodes[name]
            nodes |= {f"{name}.{key}": value for key, value in inner_nodes.items()}
            entry, exit = (f"{name}.{next(iter(ends))}" for ends in (node.inputs, node.outputs))
            edges = {(exit if a == name else a, entry if b == name else b) for a, b in edges}
            edges |= {(f"{name}.{a}", f"{name}.{b}") for a, b in inner_edges}
    for name in [name for name, node in nodes.items() if isinstance(node, nir.Input | nir.Output)]:
        before, after = {a for a, b in edges if b == name}, {b for a, b in edges if a == name}
        if before and after:
            edges = {edge for edge in edges if name not in edge} | {
                (a, b) for a in before for b in after
            }
    return nodes, edges


def wired(
    edges: Edges, first: str, last: str, layers_of: Callable[[str], list[nn.Module]]
) -> Sequential:
    paths = [_Path((a, "after"), (b, "before"), []) for a, b in sorted(edges)]
    names = {name for edge in edges for name in edge}
    if stray := names ^ (
        {first, last} | _reached(first, edges) & _reached(last, {e[::-1] for e in edges})
    ):
        raise ValueError(
            f"node {min(stray)!r} is on no way from the input to the output; remove it"
        )
    paths += [
        _Path((n, "before"), (n, "after"), layers_of(n)) for n in sorted(names - {first, last})
    ]
    while change := next(_simplifications(paths), None):
        old, new = change
        paths = [path for path in paths if not any(path is gone for gone in old)] + [new]
    return Sequential(*paths[0].layers) if len(paths) == 1 else Sequential(_branches(paths))


def _reached(start: str, edges: Edges) -> set[str]:
    found = {start}
    while more := {b for a, b in edges if a in found} - found:
        found |= more
    return found


def _simplifications(paths: list[_Path]) -> Iterator[tuple[tuple[_Path, _Path], _Path]]:
    """Pairs of paths, each with the one that does the same."""
    leaving: dict[tuple[str, str], list[_Path]] = {}
    arriving: dict[tuple[str, str], list[_Path]] = {}
    for path in paths:
        leaving.setdefault(path.start, []).append(path)
        arriving.setdefault(path.end, []).append(path)
    for place, (path, *others) in arriving.items():
        if not others and len(following := leaving.get(place, [])) == 1:
            (after,) = following
            yield (path, after), _Path(path.start, after.end, path.layers + after.layers)
    for path in paths:
        if len(leaving[path.start]) == len(arriving[path.end]) == 1:
            for back in (other for other in leaving.get(path.end, []) if other.end == path.start):
                yield (path, back), path._replace(layers=[_recurrent(path, back)])
    for path in paths:
        for other in leaving[path.start]:
            if (
                other is not path
                and other.end == path.end
                and len(other.layers) <= len(path.layers)
            ):
                shortcut = _as_one(other.layers, Sequential) if other.layers else None
                yield (
                    (path, other),
                    path._replace(layers=[Residual(*path.layers, shortcut=shortcut)]),
                )


def _as_one(layers: list[nn.Module], container: type[nn.Module]) -> nn.Module:
    return layers[0] if len(layers) == 1 else container(*layers)


def _recurrent(forward: _Path, back: _Path) -> Recurrent:
    # A loop takes one step anyway.
    weights = [
        m for m in back.layers if not (type(m) is Delay and ((m.delay / m.dt).round() <= 1).all())
    ]
    if not any(map(contains_neurons, forward.layers)) or any(map(contains_neurons, weights)):
        raise ValueError(
            f"node {forward.start[0]!r} cannot be imported: a loop must go through neurons, and "
            "come back through weights alone, in one step"
        )
    return Recurrent(_as_one(forward.layers, Sequential), _as_one(weights, nn.Sequential))


def _branches(paths: list[_Path]) -> Branches:
    sorter: TopologicalSorter[tuple[str, str]] = TopologicalSorter()
    for path in paths:
        sorter.add(path.end, path.start)
    try:
        order = {place: number for number, place in enumerate(sorter.static_order())}
    except CycleError as error:
        raise ValueError(
            f"the loop through {error.args[1][0][0]!r} cannot be imported: a loop must have one "
            "way in and one way out"
        ) from None
    paths = sorted(paths, key=lambda path: order[path.start])
    ends = [(order[path.start], order[path.end]) for path in paths]
    return Branches([Sequential(*path.layers) for path in paths], ends)
