"""From a NIR graph to modules."""

import warnings
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..neurons.base import Neuron
from ..neurons.cuba import CubaLIF
from ..neurons.integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..synapses.recurrent import Recurrent
from .exporting import SECONDS_PER_MS

Nodes = dict[str, nir.NIRNode]
Edges = set[tuple[str, str]]

_NEURONS = (nir.LIF, nir.CubaLIF, nir.LI)


def from_nir(graph: nir.NIRGraph, dt: float | None = None) -> Sequential:
    """A network from a chain of nodes, each neuron perhaps with one recurrent connection.

    Neurons that `to_nir` wrote keep their method and time step. Others take Euler steps, of 0.1 ms
    as snnTorch assumes. `dt`, in ms, overrides either.
    """
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"expected a graph, as nir.read(path) returns; got {type(graph).__name__}")
    nodes, edges = _flattened(graph)
    if len(graph.inputs) != 1 or len(graph.outputs) != 1:
        raise ValueError("the graph must have one input and one output")
    (current,), (last,), layers = graph.inputs, graph.outputs, []
    while True:
        (following, *others) = sorted(b for a, b in edges if a == current) or [""]
        if others or not following:
            raise ValueError(
                f"the graph branches or ends at {current!r}; only chains can be imported"
            )
        edges.remove((current, following))
        if (current := following) == last:
            break
        try:
            layer = _module(nodes[current], dt)
            for loop in sorted(b for a, b in edges if a == current and (b, a) in edges):
                if not isinstance(layer, Neuron) or isinstance(nodes[loop], _NEURONS):
                    raise ValueError("a loop must be a neuron and its weights")
                layer = Recurrent(layer, _module(nodes[loop], dt))
                edges -= {(current, loop), (loop, current)}
        except ValueError as error:
            raise ValueError(f"node {current!r} cannot be imported: {error}") from error
        layers.append(layer)
    if edges:
        raise ValueError(f"the edge {min(edges)} is outside the chain; only chains can be imported")
    return Sequential(*layers)


def _flattened(graph: nir.NIRGraph) -> tuple[Nodes, Edges]:
    """With subgraphs opened, and the inputs and outputs inside them bridged."""
    nodes, edges = dict(graph.nodes), {(a, b) for a, b in graph.edges}
    for name, node in graph.nodes.items():
        if isinstance(node, nir.NIRGraph):
            inner_nodes, inner_edges = _flattened(node)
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


def _tensor(array: Any) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.get_default_dtype())


def _pair(sizes: Any) -> Any:
    return sizes if isinstance(sizes, str) else tuple(np.broadcast_to(sizes, 2).tolist())


def _module(node: nir.NIRNode, dt: float | None) -> nn.Module:
    if isinstance(node, _NEURONS):
        return _neuron(node, dt)
    if isinstance(node, nir.AvgPool2d | nir.SumPool2d):
        sizes = map(_pair, (node.kernel_size, node.stride, node.padding))
        return nn.AvgPool2d(*sizes, divisor_override=1 if isinstance(node, nir.SumPool2d) else None)  # type: ignore[misc]
    if isinstance(node, nir.Flatten):
        return nn.Flatten(*(int(dim) + int(dim >= 0) for dim in (node.start_dim, node.end_dim)))
    layer: nn.Linear | nn.Conv2d
    if isinstance(node, nir.Linear | nir.Affine) and node.weight.ndim == 2:
        layer = nn.Linear(node.weight.shape[1], node.weight.shape[0], isinstance(node, nir.Affine))
    elif isinstance(node, nir.Conv2d):
        outputs, inputs, rows, columns = node.weight.shape
        stride, padding, dilation = map(_pair, (node.stride, node.padding, node.dilation))
        groups = int(node.groups)
        layer = nn.Conv2d(
            inputs * groups, outputs, (rows, columns), stride, padding, dilation, groups
        )
    else:
        raise ValueError(f"{type(node).__name__} nodes are not supported")
    layer.load_state_dict({name: _tensor(getattr(node, name)) for name in layer.state_dict()})
    return layer


def _neuron(node: Any, dt: float | None) -> Neuron:
    saved = node.metadata if isinstance(node.metadata, dict) and "method" in node.metadata else {}
    dt = round(float(saved.get("dt", 1e-4)) / SECONDS_PER_MS, 12) if dt is None else dt
    method = saved.get("method", "euler")
    options: dict[str, Any] = {
        "resistance": _tensor(node.r),
        "v_rest": _tensor(node.v_leak),
        "dt": dt,
    }
    options["method"] = method.decode() if isinstance(method, bytes) else str(method)
    tau_mem = _tensor(node.tau_mem if isinstance(node, nir.CubaLIF) else node.tau) / SECONDS_PER_MS
    is_euler = options["method"] == "euler"
    if is_euler and (tau_mem < 0.999 * dt).any():
        raise ValueError(f"a time constant is below the step of {dt:g} ms; pass a smaller dt")
    if isinstance(node, nir.LI):
        return LeakyIntegrator(tau_mem, **options)
    options |= {"v_threshold": _tensor(node.v_threshold), "v_reset": _tensor(node.v_reset)}
    if isinstance(node, nir.LIF):
        return LIF(tau_mem, **options)
    tau_syn = _tensor(node.tau_syn) / SECONDS_PER_MS
    if is_euler and (tau_syn < 1.001 * dt).any():
        raise ValueError(f"tau_syn must be above the step of {dt:g} ms; pass a smaller dt")
    options["resistance"] = (
        options["resistance"] * _tensor(node.w_in) / (tau_syn / dt - int(is_euler))
    )
    with warnings.catch_warnings(
        action="ignore"
    ):  # Euler's step is what the network was trained with
        return CubaLIF(tau_mem, tau_syn, reset="value", **options)
