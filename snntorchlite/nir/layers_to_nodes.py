"""Makes the NIR node for one exported layer. In NIR, times are in seconds."""

from typing import Any

import nir
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from ..core.neuron import Neuron
from ..neurons.cuba_lif import CubaLIF
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF, check_reset
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import Membrane, relaxation
from ..synapses.delay import Delay
from ..synapses.event_linear import EventLinear
from ..synapses.scale_and_rearrange import Scale
from .library_conventions import SECONDS_PER_MS

Shape = tuple[int, ...]
# A class of NIR node, and the arguments for it, which need not have the full shape yet.
_NodeDescription = tuple[type[nir.NIRNode], dict[str, Tensor]]


def make_node(layer: nn.Module, x: Tensor) -> tuple[nir.NIRNode, Tensor]:
    """Return the node for a layer that takes x [1, ...], and a tensor of its output's shape."""
    shape = tuple(x.shape[1:])
    if isinstance(layer, Neuron):
        return _make_neuron_node(layer, shape), x
    # The node is made twice. The first time rejects an unsupported layer before it is called. The
    # second time is needed because a pruned layer updates its weight only when it is called.
    _make_stateless_node(layer, shape)
    output = layer(x)
    return _make_stateless_node(layer, shape), output


def _make_stateless_node(layer: Any, shape: Shape) -> nir.NIRNode:
    layer_type = type_before_parametrizations(layer)
    if layer_type in (nn.Linear, EventLinear) and len(shape) == 1:
        if layer.bias is None:
            return nir.Linear(_to_array(layer.weight))
        return nir.Affine(_to_array(layer.weight), _to_array(layer.bias))
    if layer_type in (nn.Conv1d, nn.Conv2d) and layer.padding_mode == "zeros" and layer.groups == 1:
        return _make_convolution_node(layer, shape)
    if isinstance(layer, Scale):
        if layer.shift is None:
            return nir.Scale(_to_full_array(layer.scale, shape))
        return _make_stateless_node(_express_as_weights(layer.scale, layer.shift, shape), shape)
    if type(layer) is nn.AdaptiveAvgPool2d and len(shape) == 3:
        output_size = np.array(layer(torch.empty(shape)).shape[1:])
        kernel_size, remainder = np.divmod(shape[1:], output_size)
        if not remainder.any():
            return nir.AvgPool2d(kernel_size, stride=kernel_size.copy(), padding=np.zeros(2, int))
    if type(layer) is nn.AvgPool2d and not layer.ceil_mode and layer.count_include_pad:
        sizes = [_to_pair(size) for size in (layer.kernel_size, layer.stride, layer.padding)]
        if layer.divisor_override is None:
            return nir.AvgPool2d(*sizes)
        if layer.divisor_override == 1:
            return nir.SumPool2d(*sizes)
    if type(layer) is nn.Flatten and layer.start_dim != 0:
        start_dim = _to_unbatched_dim(layer.start_dim)
        end_dim = _to_unbatched_dim(layer.end_dim)
        return nir.Flatten({"input": np.array(shape)}, start_dim, end_dim)
    raise ValueError(
        f"NIR has no {layer} for input of shape {list(shape)}; use Linear after Flatten, a "
        "convolution with zero padding and one group, or AvgPool2d, inside Sequential, Residual or "
        "Recurrent"
    )


def _make_convolution_node(layer: nn.Conv1d | nn.Conv2d, shape: Shape) -> nir.NIRNode:
    if len(set(layer.kernel_size)) > 1:
        raise ValueError("NIR's type check takes every kernel as square; use a square kernel")
    weight = _to_array(layer.weight)
    bias = np.zeros(len(weight), weight.dtype) if layer.bias is None else _to_array(layer.bias)
    if isinstance(layer, nn.Conv2d):
        return nir.Conv2d(
            shape[1:], weight, layer.stride, layer.padding, layer.dilation, groups=1, bias=bias
        )
    padding = layer.padding if isinstance(layer.padding, str) else layer.padding[0]
    return nir.Conv1d(
        shape[-1], weight, layer.stride[0], padding, layer.dilation[0], groups=1, bias=bias
    )


def _express_as_weights(scale: Tensor, shift: Tensor, shape: Shape) -> nn.Module:
    """Return x · scale + shift as a diagonal layer, since NIR can add a constant only as a bias."""
    channels = shape[0]
    scale = scale.expand(shape).reshape(channels, -1)
    shift = shift.expand(shape).reshape(channels, -1)
    varies_within_channel = (scale != scale[:, :1]).any() or (shift != shift[:, :1]).any()
    if len(shape) > 3 or varies_within_channel:
        raise ValueError(
            "NIR has no bias that differs within a channel, which batch norm before padding needs; "
            "put the batch norm directly after a layer of weights"
        )
    layer: nn.Linear | nn.Conv1d | nn.Conv2d
    if len(shape) == 1:
        layer = nn.Linear(channels, channels, device="meta")
    elif len(shape) == 2:
        layer = nn.Conv1d(channels, channels, kernel_size=1, device="meta")
    else:
        layer = nn.Conv2d(channels, channels, kernel_size=1, device="meta")
    layer.weight = nn.Parameter(scale[:, 0].diag().view_as(layer.weight))
    layer.bias = nn.Parameter(shift[:, 0])
    return layer


def _make_neuron_node(neuron: Any, shape: Shape) -> nir.NIRNode:
    neuron_type = type_before_parametrizations(neuron)
    if neuron_type is McCullochPitts:
        node_class = nir.Threshold
        parameters = {"threshold": neuron.threshold}
    elif neuron_type is Delay:
        delay_steps = (neuron.delay / neuron.dt).round()
        node_class = nir.Delay
        parameters = {"delay": delay_steps * neuron.dt * SECONDS_PER_MS}
    elif neuron_type is LeakyIntegrator:
        node_class, parameters = _describe_integrator(neuron)
    elif neuron_type is LIF:
        node_class, parameters = _describe_lif(neuron)
    elif neuron_type is CubaLIF:
        node_class, parameters = _describe_cuba_lif(neuron)
    else:
        raise ValueError(f"NIR has no {type(neuron).__name__}; use LIF, CubaLIF or LeakyIntegrator")

    # A membrane that is defined by a decay factor is written as the equivalent Euler step.
    has_time_constant = isinstance(neuron, Membrane) and neuron.decay is None
    metadata = {
        "dt": getattr(neuron, "dt", 1) * SECONDS_PER_MS,
        "method": neuron.method if has_time_constant else "euler",
    }
    arrays = {name: _to_full_array(value, shape) for name, value in parameters.items()}
    return node_class(**arrays, metadata=metadata)


def _describe_integrator(neuron: Membrane) -> _NodeDescription:
    """Describe the membrane alone, as an I node if it has no leak, or else as an LI node."""
    if neuron.decay is not None and (neuron.decay == 1).all():
        return nir.I, {"r": torch.ones_like(neuron.decay) / (neuron.dt * SECONDS_PER_MS)}
    return nir.LI, _compute_leak_parameters(neuron)


def _describe_lif(neuron: LIF) -> _NodeDescription:
    firing = _get_firing_parameters(neuron)
    membrane_class, membrane = _describe_integrator(neuron)
    node_class = nir.IF if membrane_class is nir.I else nir.LIF
    return node_class, membrane | firing


def _describe_cuba_lif(neuron: CubaLIF) -> _NodeDescription:
    parameters = _get_firing_parameters(neuron) | _compute_leak_parameters(neuron)
    if neuron.bias.any():
        raise ValueError("NIR's neurons have no bias; move it into the layer before")
    dt = neuron.dt
    tau_syn = neuron.tau_syn
    if neuron.decay is not None:
        # The node will take Euler steps, so it needs the time constant that gives the same decay.
        tau_syn = dt / relaxation(dt / tau_syn, neuron.method)
    # In NIR, the input charges the current at the rate w_in / tau_syn. Here it is added to the
    # current directly, and Euler's method then decays it within the same step.
    w_in = tau_syn / dt
    if neuron.decay is None and neuron.method == "euler":
        w_in = w_in - 1
    parameters["tau_mem"] = parameters.pop("tau")
    parameters["tau_syn"] = tau_syn * SECONDS_PER_MS
    parameters["w_in"] = w_in
    return nir.CubaLIF, parameters


def _compute_leak_parameters(neuron: Membrane) -> dict[str, Tensor]:
    if neuron.decay is None:
        tau = neuron.tau_mem
        resistance = neuron.resistance
    elif (neuron.decay >= 1).any():
        raise ValueError("a decay of 1 has no time constant; use one below 1")
    else:
        tau = neuron.dt / (1 - neuron.decay)
        resistance = 1 / (1 - neuron.decay)
    return {"tau": tau * SECONDS_PER_MS, "r": resistance, "v_leak": neuron.v_rest}


def _get_firing_parameters(neuron: LIF) -> dict[str, Tensor]:
    is_refractory = torch.as_tensor(neuron.refractory).any()
    if neuron.reset != "value" or neuron.v_floor is not None or is_refractory:
        raise ValueError('NIR\'s neurons need reset="value", no refractory period and no v_floor')
    check_reset(neuron.v_reset, neuron.v_threshold)
    return {"v_threshold": neuron.v_threshold, "v_reset": neuron.v_reset}


def _to_unbatched_dim(dim: int) -> int:
    """Convert a dimension of a batch to that dimension of one sample, as NIR numbers them."""
    return dim - 1 if dim > 0 else dim


def _to_pair(size: int | tuple[int, int]) -> np.ndarray:
    return np.broadcast_to(size, 2).copy()


def _to_array(tensor: Tensor) -> np.ndarray:
    """Return a copy in NumPy, with at least the precision of float32."""
    dtype = torch.promote_types(tensor.dtype, torch.float32)
    return tensor.detach().to("cpu", dtype).numpy().copy()


def _to_full_array(tensor: Tensor, shape: Shape) -> np.ndarray:
    """Return an array with a value for each neuron. The tensor may have a batch dimension of 1."""
    return _to_array(tensor.expand(1, *shape)[0])
