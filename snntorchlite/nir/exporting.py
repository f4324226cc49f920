"""From modules to a NIR graph."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import nir
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .._private_api import named_layers
from .._torch_utils import copy_module
from ..containers import Sequential
from ..containers.branches import Branches
from ..containers.residual import Residual
from ..core.neuron import Neuron
from ..neurons.cuba_lif import CubaLIF
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF, check_reset
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import Membrane, relaxation
from ..synapses.cumulative import RunningMean
from ..synapses.delay import Delay
from ..synapses.dropout import Dropout
from ..synapses.event_linear import EventLinear
from ..synapses.recurrent import Recurrent
from ..synapses.scale_and_rearrange import Scale
from .conventions import SECONDS_PER_MS

Signal = tuple[list[str], Tensor]  # the nodes whose sum it is, and zeros of its shape


@torch.no_grad()
def to_nir(model: nn.Module, input_shape: Sequence[int]) -> nir.NIRGraph:
    """The graph of a network, for `nir.write`. What NIR cannot express raises ValueError.

    Args:
        model: a `Sequential` of Linear, Conv1d, Conv2d, AvgPool2d, Flatten, LIF, CubaLIF,
            LeakyIntegrator, McCullochPitts, Delay, Recurrent and Residual layers, or one of those.
        input_shape: of one sample in one step, such as (784,) or (1, 28, 28).
    """
    model = copy_module(model).eval()
    like = next(model.parameters(), torch.empty(0))
    graph = _Graph({"input": nir.Input(np.array(input_shape))}, [])
    ends, x = graph.through(model, "", (["input"], like.new_zeros(1, *input_shape)))
    graph.connect("output", nir.Output(np.array(x.shape[1:])), ends)
    return nir.NIRGraph(graph.nodes, graph.edges)


class _Graph(NamedTuple):
    nodes: dict[str, nir.NIRNode]
    edges: list[tuple[str, str]]

    def connect(self, key: str, node: nir.NIRNode, sources: list[str]) -> list[str]:
        self.nodes[key] = node
        self.edges.extend((source, key) for source in sources)
        return [key]

    def free_key(self) -> str:
        return f"layer{len({key.partition('.')[0] for key in self.nodes}) - 1}"

    def through(self, layer: Any, name: str, signal: Signal) -> Signal:
        """Add the nodes of a layer that takes the signal; returns its output."""
        kind = type(layer)
        if kind in (Sequential, nn.Sequential):
            return self._in_a_row(named_layers(layer), name, signal)
        if kind is Residual:
            signal, own = self._as_one(signal), named_layers(layer)
            ways = (
                [pair for pair in own if (pair[0] == "shortcut") == skips]
                for skips in (False, True)
            )
            return self._sum([self._in_a_row(way, name, signal) for way in ways], name)
        if kind is Branches:
            if layer.joins:
                raise ValueError(f"layer {name or 0} cannot go to NIR: it has no concatenation")
            sums = {0: [signal]}
            for n, (start, end) in enumerate(layer.ends):
                sums[start] = [self._as_one(self._sum(sums[start], name))]
                sums.setdefault(end, []).append(self.through(layer.paths[n], name, sums[start][0]))
            return self._sum(sums[max(sums)], name)
        if kind is Recurrent:
            return self._loop(layer, name, signal)
        if kind is LIF and _only_subtracts(layer):
            return self._subtracting(layer, name, signal)
        if kind is RunningMean:
            raise ValueError(
                f"layer {name or 0} cannot go to NIR: it has no softmax or sigmoid; export "
                "net[:-3], which ends before it"
            )
        if kind in (nn.Identity, nn.Dropout, Dropout):
            return signal
        return self._leaf(layer, name, signal, self.free_key())

    def _in_a_row(self, layers: list[tuple[str, nn.Module]], name: str, signal: Signal) -> Signal:
        for key, layer in layers:
            signal = self.through(layer, f"{name}.{key}".lstrip("."), signal)
        return signal

    def _leaf(self, layer: nn.Module, name: str, signal: Signal, key: str) -> Signal:
        sources, x = signal
        try:
            node, x = (
                (_neuron(layer, tuple(x.shape[1:])), x)
                if isinstance(layer, Neuron)
                else _called(layer, x)
            )
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"layer {name or 0} cannot go to NIR: {error}") from error
        return self.connect(key, node, sources), x

    def _relay(self, signal: Signal) -> Signal:
        sources, x = signal
        return self.connect(
            self.free_key(), nir.Scale(np.ones(x.shape[1:], np.float32)), sources
        ), x

    def _as_one(self, signal: Signal) -> Signal:
        """A sum that branches again needs a node of its own."""
        return signal if len(signal[0]) == 1 else self._relay(signal)

    def _sum(self, terms: list[Signal], name: str) -> Signal:
        sources: list[str] = []
        for term in terms:
            if term[1].shape != terms[0][1].shape:
                raise ValueError(f"layer {name or 0} adds two shapes; give it a shortcut that fits")
            sources += (self._relay(term) if {*sources} & {*term[0]} else term)[
                0
            ]  # no double edges
        return sources, terms[0][1]

    def _subtracting(self, neuron: Any, name: str, signal: Signal) -> Signal:
        """NIR's IF resets to a value. An integrator that hears its own spikes subtracts."""
        firing = Sequential(
            LeakyIntegrator.from_decay(1.0, dt=neuron.dt),
            McCullochPitts(neuron.v_threshold - neuron.v_rest),
        )
        loop = Recurrent(firing, Scale(neuron.v_reset - neuron.v_threshold))
        return self._loop(loop, name, signal)

    def _loop(self, layer: Any, name: str, signal: Signal) -> Signal:
        if isinstance(layer.neuron, Membrane):  # as snnTorch names such a pair
            key = self.free_key()
            output = entry = self._leaf(layer.neuron, name, signal, f"{key}.lif")
            if type(layer.connection) is not nn.Sequential:
                back = self._leaf(layer.connection, name, output, f"{key}.w_rec")
            else:
                back = self.through(layer.connection, name, output)
        else:
            entry = self._relay(signal)
            output = self._as_one(self.through(layer.neuron, name, entry))
            back = self.through(layer.connection, name, output)
        self.edges.extend((source, entry[0][0]) for source in back[0])
        return output


def _only_subtracts(neuron: LIF) -> bool:
    is_plain = neuron.v_floor is None and not torch.as_tensor(neuron.refractory).any()
    has_no_leak = neuron.decay is not None and bool((neuron.decay == 1).all())
    return neuron.reset == "subtract" and is_plain and has_no_leak


def _array(tensor: Tensor) -> np.ndarray:
    return (
        tensor.detach().to("cpu", torch.promote_types(tensor.dtype, torch.float32)).numpy().copy()
    )


def _called(layer: nn.Module, x: Tensor) -> tuple[nir.NIRNode, Tensor]:
    """The node and the output. A pruned layer's weight is up to date only after a call."""
    _layer(layer, shape := tuple(x.shape[1:]))  # an unknown layer is refused, not called
    output = layer(x)
    return _layer(layer, shape), output


def _layer(layer: nn.Module, shape: tuple[int, ...]) -> nir.NIRNode:
    kind = type_before_parametrizations(layer)
    if kind in (nn.Linear, EventLinear) and len(shape) == 1:
        assert isinstance(layer, nn.Linear)
        if layer.bias is None:
            return nir.Linear(_array(layer.weight))
        return nir.Affine(_array(layer.weight), _array(layer.bias))
    if kind in (nn.Conv1d, nn.Conv2d) and layer.padding_mode == "zeros" and layer.groups == 1:
        assert isinstance(layer, nn.Conv1d | nn.Conv2d)
        if len(set(layer.kernel_size)) > 1:
            raise ValueError("its type check takes every kernel as square")
        bias = layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias
        geometry = layer.stride, layer.padding, layer.dilation
        if kind is nn.Conv2d:
            return nir.Conv2d(shape[1:], _array(layer.weight), *geometry, 1, _array(bias))
        numbers = (size if isinstance(size, str) else size[0] for size in geometry)
        return nir.Conv1d(shape[-1], _array(layer.weight), *numbers, 1, _array(bias))
    if isinstance(layer, Scale) and layer.shift is None:
        return nir.Scale(_array(layer.scale.expand(1, *shape)[0]))
    if isinstance(layer, Scale):
        return _layer(_as_weights(layer, shape), shape)
    if type(layer) is nn.AdaptiveAvgPool2d and len(shape) == 3:
        size = np.array(layer(torch.empty(shape)).shape[1:])
        if not (shape[1:] % size).any():
            return nir.AvgPool2d(shape[1:] // size, shape[1:] // size, np.zeros(2, int))
    if type(layer) is nn.AvgPool2d and not layer.ceil_mode and layer.count_include_pad:
        sizes = (
            np.broadcast_to(size, 2).copy()
            for size in (layer.kernel_size, layer.stride, layer.padding)
        )
        if layer.divisor_override in (None, 1):
            return (nir.SumPool2d if layer.divisor_override else nir.AvgPool2d)(*sizes)
    if type(layer) is nn.Flatten and layer.start_dim != 0:
        start, end = (
            dim - (dim > 0) for dim in (layer.start_dim, layer.end_dim)
        )  # NIR has no batch
        return nir.Flatten({"input": np.array(shape)}, start, end)
    raise ValueError(
        f"it has no {layer} for input {list(shape)}; use Linear after Flatten, a convolution with "
        "zero padding and one group, or AvgPool2d, in Sequential, Residual or Recurrent"
    )


def _as_weights(layer: Any, shape: tuple[int, ...]) -> nn.Module:
    """NIR adds a constant only as a bias."""
    scale, shift = (part.expand(shape).reshape(shape[0], -1) for part in (layer.scale, layer.shift))
    if len(shape) > 3 or any((part != part[:, :1]).any() for part in (scale, shift)):
        raise ValueError(
            "it has no bias that differs within a channel, as batch norm before padding needs"
        )
    kind: Any = (nn.Linear, nn.Conv1d, nn.Conv2d)[len(shape) - 1]
    weights = kind(shape[0], shape[0], 1, device="meta")
    weights.weight = nn.Parameter(scale[:, 0].diag().view_as(weights.weight))
    weights.bias = nn.Parameter(shift[:, 0])
    return weights


def _neuron(neuron: Any, shape: tuple[int, ...]) -> nir.NIRNode:
    known = type_before_parametrizations(neuron)
    if known is McCullochPitts:
        kind, values = nir.Threshold, {"threshold": neuron.threshold}
    elif known is Delay:
        kind, values = (
            nir.Delay,
            {"delay": (neuron.delay / neuron.dt).round() * neuron.dt * SECONDS_PER_MS},
        )
    elif known in (LIF, CubaLIF, LeakyIntegrator):
        kind, values = _membrane(neuron)
    else:
        raise ValueError(f"it has no {type(neuron).__name__}; use LIF, CubaLIF or LeakyIntegrator")
    arrays = {name: _array(value.expand(1, *shape)[0]) for name, value in values.items()}
    # A decay factor is Euler's step of a membrane.
    method = neuron.method if isinstance(neuron, Membrane) and neuron.decay is None else "euler"
    return kind(
        **arrays, metadata={"dt": getattr(neuron, "dt", 1) * SECONDS_PER_MS, "method": method}
    )


def _membrane(neuron: Membrane) -> tuple[Any, dict[str, Tensor]]:
    dt, firing = neuron.dt, {}
    if isinstance(neuron, LIF):
        is_held = torch.as_tensor(neuron.refractory).any()
        if neuron.reset != "value" or neuron.v_floor is not None or is_held:
            raise ValueError('its neurons need reset="value", no refractory period and no v_floor')
        check_reset(neuron.v_reset, neuron.v_threshold)
        firing = {"v_threshold": neuron.v_threshold, "v_reset": neuron.v_reset}
    if neuron.decay is None:
        tau, resistance = neuron.tau_mem, neuron.resistance
    elif (neuron.decay == 1).all() and not isinstance(neuron, CubaLIF):
        r = torch.ones_like(neuron.decay) / (dt * SECONDS_PER_MS)
        return nir.IF if firing else nir.I, {"r": r} | firing
    elif (neuron.decay >= 1).any():
        raise ValueError("a decay of 1 has no time constant; use one below 1")
    else:
        tau, resistance = dt / (1 - neuron.decay), 1 / (1 - neuron.decay)
    values = {"tau": tau * SECONDS_PER_MS, "r": resistance, "v_leak": neuron.v_rest} | firing
    kind = nir.LIF if firing else nir.LI
    if isinstance(neuron, CubaLIF):
        if neuron.bias.any():
            raise ValueError("its neurons have no bias")
        tau_syn = (
            neuron.tau_syn
            if neuron.decay is None
            else dt / relaxation(dt / neuron.tau_syn, neuron.method)
        )
        # In NIR the input charges the current; here it jumps into it, and Euler decays it at once.
        w_in = tau_syn / dt - int(neuron.decay is None and neuron.method == "euler")
        kind, values["tau_mem"] = nir.CubaLIF, values.pop("tau")
        values |= {"tau_syn": tau_syn * SECONDS_PER_MS, "w_in": w_in}
    return kind, values
