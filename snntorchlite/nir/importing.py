"""From a NIR graph to modules."""

import os
import warnings
from typing import Any, Literal

import nir
import numpy as np
import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..core.neuron import Neuron
from ..neurons.cuba_lif import CubaLIF
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import relaxation
from ..synapses.delay import Delay
from ..synapses.scale_and_rearrange import Scale
from .conventions import SECONDS_PER_MS, Conventions, Source, conventions
from .wiring import flattened, wired


def from_nir(
    graph: nir.NIRGraph | str | os.PathLike[str],
    dt: float | None = None,
    *,
    reset: Literal["value", "subtract"] | None = None,
    source: Source | None = None,
) -> Sequential:
    """A network over [T, batch, ...]. Edges that meet are summed, and a loop takes one step.

    Nodes that `to_nir` wrote keep their method and time step. Others take Euler steps, and fire
    only above their threshold, as NIR defines.

    Args:
        graph: or its file, which is then read without the type check that some exports fail.
        dt: the time step, ms. By default the one that the file implies, or else 0.1.
        reset: how the network was trained to reset, which no file records; to a "value" by default.
        source: "norse", "sinabs", "snntorch" or "spikingjelly", for that library's conventions;
            or "nir", to assume none.
    """
    if isinstance(graph, str | os.PathLike):
        graph = nir.read(graph, type_check=False)
    if not isinstance(graph, nir.NIRGraph):
        raise TypeError(f"expected a graph, as nir.read(path) returns; got {type(graph).__name__}")
    nodes, edges = flattened(graph)
    if len(graph.inputs) != 1 or len(graph.outputs) != 1:
        raise ValueError("the graph must have one input and one output")
    if unknown := {name for edge in edges for name in edge} - nodes.keys():
        raise ValueError(f"an edge leads to {min(unknown)!r}, which is no node of the graph")
    (first,), (last,) = graph.inputs, graph.outputs
    settings = conventions(nodes, edges, first, dt, reset, source)

    def layers_of(name: str) -> list[nn.Module]:
        try:
            return _layers(nodes[name], settings[name])
        except ValueError as error:
            raise ValueError(f"node {name!r} cannot be imported: {error}") from error

    return wired(edges, first, last, layers_of)


def _tensor(array: Any) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.get_default_dtype())


def _sizes(sizes: Any, count: int = 2) -> Any:
    return sizes if isinstance(sizes, str) else tuple(np.broadcast_to(sizes, count).tolist())


def _threshold(array: Any, own: Conventions) -> Tensor:
    """To fire only above a number is to fire at the next one."""
    value = _tensor(array)
    above = value.nextafter(value + 1 + value.abs()).maximum(value + 1e-30)  # clear of denormals
    return above if own.is_strict else value


def _scaled(scale: np.ndarray) -> list[nn.Module]:
    return [] if (scale == 1).all() else [Scale(_tensor(scale))]


def _layers(node: Any, own: Conventions) -> list[nn.Module]:
    if isinstance(node, nir.Scale):
        return _scaled(np.asarray(node.scale))
    if isinstance(node, nir.I):
        return [LeakyIntegrator.from_decay(1.0, dt=own.dt), *_scaled(own.gain(np.asarray(node.r)))]
    if isinstance(node, nir.IF):
        gain, options = own.gain(np.asarray(node.r)), {"reset": own.reset, "dt": own.dt}
        # A positive gain goes into the threshold, which keeps the layer one neuron.
        unit = np.where(gain == 0, 1, np.abs(gain))
        options["v_threshold"] = _threshold(np.asarray(node.v_threshold) / unit, own)
        options["v_reset"] = _tensor(np.asarray(node.v_reset) / unit)
        return [*_scaled(np.sign(gain)), LIF.from_decay(1.0, **options)]
    if isinstance(node, nir.LIF | nir.CubaLIF | nir.LI):
        return [_leaky(node, own)]
    if isinstance(node, nir.Threshold):
        return [McCullochPitts(_threshold(node.threshold, own))]
    if isinstance(node, nir.Delay):
        return [Delay(_tensor(np.asarray(node.delay) / SECONDS_PER_MS), own.dt)]
    if isinstance(node, nir.AvgPool2d | nir.SumPool2d):
        sizes = map(_sizes, (node.kernel_size, node.stride, node.padding))
        divisor = 1 if isinstance(node, nir.SumPool2d) else None
        return [nn.AvgPool2d(*sizes, divisor_override=divisor)]  # type: ignore[misc]
    if isinstance(node, nir.Flatten):
        return [nn.Flatten(*(int(dim) + int(dim >= 0) for dim in (node.start_dim, node.end_dim)))]
    return [_weighted(node)]


def _weighted(node: Any) -> nn.Module:
    layer: nn.Module
    if isinstance(node, nir.Linear | nir.Affine) and node.weight.ndim == 2:
        layer = nn.Linear(node.weight.shape[1], node.weight.shape[0], isinstance(node, nir.Affine))
    elif isinstance(node, nir.Conv1d | nir.Conv2d):
        (outputs, inputs, *kernel), groups = node.weight.shape, int(node.groups)
        geometry = (
            _sizes(sizes, len(kernel)) for sizes in (node.stride, node.padding, node.dilation)
        )
        kind: Any = nn.Conv1d if len(kernel) == 1 else nn.Conv2d
        layer = kind(inputs * groups, outputs, tuple(kernel), *geometry, groups)
    else:
        raise ValueError(f"{type(node).__name__} nodes are not supported")
    layer.load_state_dict({name: _tensor(getattr(node, name)) for name in layer.state_dict()})
    return layer


def _leaky(node: Any, own: Conventions) -> Neuron:
    dt, is_euler = own.dt, own.method == "euler"
    options: dict[str, Any] = {"resistance": _tensor(node.r), "v_rest": _tensor(node.v_leak)}
    options |= {"dt": dt, "method": own.method}
    written = node.tau_mem if isinstance(node, nir.CubaLIF) else node.tau
    tau_mem = _tensor(own.time_constant(_tensor(written).numpy()))
    if is_euler and (tau_mem < 0.999 * dt).any():
        raise ValueError(
            f"a time constant is below the step of {dt:g} ms; pass a smaller dt, or the `source`"
        )
    if isinstance(node, nir.LI):
        if own.source == "sinabs":  # its ExpLeak adds the input as it is
            options["resistance"] = options["resistance"] / relaxation(dt / tau_mem, own.method)
        return LeakyIntegrator(tau_mem, **options)
    options |= {"v_threshold": _threshold(node.v_threshold, own), "v_reset": _tensor(node.v_reset)}
    if isinstance(node, nir.LIF):
        return LIF(tau_mem, reset=own.reset, **options)
    tau_syn = _tensor(own.time_constant(_tensor(node.tau_syn).numpy()))
    if is_euler and (tau_syn < 1.001 * dt).any():
        raise ValueError(f"tau_syn must be above the step of {dt:g} ms; pass a smaller dt")
    w_in = _tensor(node.w_in) * (tau_syn / dt if own.source == "norse" else 1)  # its input jumps
    options["resistance"] = options["resistance"] * w_in / (tau_syn / dt - int(is_euler))
    with warnings.catch_warnings(action="ignore"):  # Euler's step is what it was trained with
        return CubaLIF(tau_mem, tau_syn, reset=own.reset, **options)
