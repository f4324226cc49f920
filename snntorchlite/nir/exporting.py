"""From modules to a NIR graph."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from .._internals import layers_of
from .._modes import copied
from ..containers import Sequential
from ..neurons.base import Neuron
from ..neurons.cuba import CubaLIF
from ..neurons.integrator import LeakyIntegrator
from ..neurons.lif import LIF, check_reset
from ..neurons.membrane import Membrane, relaxation
from ..synapses.dropout import Dropout
from ..synapses.event_linear import EventLinear
from ..synapses.recurrent import Recurrent

SECONDS_PER_MS = 1e-3


@torch.no_grad()
def to_nir(model: nn.Module, input_shape: Sequence[int]) -> nir.NIRGraph:
    """The graph of a chain of layers, for `nir.write`. What NIR cannot express raises ValueError.

    Args:
        model: a `Sequential` of Linear, Conv2d, AvgPool2d, Flatten, LIF, CubaLIF, LeakyIntegrator
            and Recurrent layers, or one of those.
        input_shape: of one sample in one step, such as (784,) or (1, 28, 28).
    """
    model = copied(model).eval()
    like = next(model.parameters(), torch.empty(0))
    x = like.new_zeros(1, *input_shape)
    nodes: dict[str, nir.NIRNode] = {"input": nir.Input(np.array(input_shape))}
    chain, loops = ["input"], []
    for number, (name, layer) in enumerate(_chain(model, "")):
        key, shape = f"layer{number}", tuple(x.shape[1:])
        try:
            if type(layer) is Recurrent:
                key, feedback = f"{key}.lif", f"{key}.w_rec"  # as snnTorch names such a pair
                nodes[key] = _neuron(layer.neuron, shape)
                nodes[feedback], _ = _called(layer.connection, x)
                loops += [(key, feedback), (feedback, key)]
            elif isinstance(layer, Neuron):
                nodes[key] = _neuron(layer, shape)
            else:
                nodes[key], x = _called(layer, x)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"layer {name or number} cannot go to NIR: {error}") from error
        chain.append(key)
    nodes["output"] = nir.Output(np.array(x.shape[1:]))
    return nir.NIRGraph(nodes, [*pairwise([*chain, "output"]), *loops])


def _chain(model: nn.Module, name: str) -> Iterator[tuple[str, nn.Module]]:
    if type(model) in (Sequential, nn.Sequential):
        for key, layer in layers_of(model):
            yield from _chain(layer, f"{name}.{key}".lstrip("."))
    elif type(model) not in (nn.Identity, nn.Dropout, Dropout):
        yield name, model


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
    if (
        kind is nn.Conv2d
        and isinstance(layer, nn.Conv2d)
        and layer.padding_mode == "zeros"
        and layer.groups == 1
    ):
        if layer.kernel_size[0] != layer.kernel_size[1]:
            raise ValueError("its type check takes every kernel as square")
        bias = layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias
        geometry = layer.stride, layer.padding, layer.dilation, layer.groups
        return nir.Conv2d(shape[1:], _array(layer.weight), *geometry, _array(bias))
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
        f"it has no {layer} for input {list(shape)}; use Linear after Flatten, Conv2d with zero "
        "padding and one group, or AvgPool2d"
    )


def _neuron(neuron: nn.Module, shape: tuple[int, ...]) -> nir.NIRNode:
    if type_before_parametrizations(neuron) not in (LIF, CubaLIF, LeakyIntegrator):
        raise ValueError(f"it has no {type(neuron).__name__}; use LIF, CubaLIF or LeakyIntegrator")
    assert isinstance(neuron, Membrane)
    dt, method = neuron.dt, neuron.method
    if neuron.decay is None:
        tau, resistance = neuron.tau_mem, neuron.resistance
    elif (neuron.decay >= 1).any():
        raise ValueError("a decay of 1 has no time constant; use one below 1")
    else:  # a decay factor is Euler's step of this membrane
        tau, resistance, method = dt / (1 - neuron.decay), 1 / (1 - neuron.decay), "euler"
    values = {"tau": tau * SECONDS_PER_MS, "r": resistance, "v_leak": neuron.v_rest}
    kind: Any = nir.LI
    if isinstance(neuron, LIF):
        if (
            neuron.reset != "value"
            or neuron.v_floor is not None
            or torch.as_tensor(neuron.refractory).any()
        ):
            raise ValueError('its neurons need reset="value", no refractory period and no v_floor')
        check_reset(neuron.v_reset, neuron.v_threshold)
        kind, values = (
            nir.LIF,
            values | {"v_threshold": neuron.v_threshold, "v_reset": neuron.v_reset},
        )
    if isinstance(neuron, CubaLIF):
        if neuron.bias.any():
            raise ValueError("its neurons have no bias")
        tau_syn = (
            neuron.tau_syn
            if neuron.decay is None
            else dt / relaxation(dt / neuron.tau_syn, neuron.method)
        )
        # In NIR the input charges the current; here it jumps into it, and Euler decays it at once.
        w_in = tau_syn / dt - int(neuron.decay is None and method == "euler")
        kind, values["tau_mem"] = nir.CubaLIF, values.pop("tau")
        values |= {"tau_syn": tau_syn * SECONDS_PER_MS, "w_in": w_in}
    arrays = {name: _array(value.expand(1, *shape)[0]) for name, value in values.items()}
    return kind(**arrays, metadata={"dt": dt * SECONDS_PER_MS, "method": method})
