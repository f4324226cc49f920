"""Makes the layers for one imported NIR node."""

import warnings
from typing import Any

import nir
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..neurons.cuba_lif import CubaLIF
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import relaxation
from ..synapses.delay import Delay
from ..synapses.scale_and_rearrange import Scale
from .library_conventions import SECONDS_PER_MS, Conventions


def make_layers(node: nir.NIRNode, conventions: Conventions) -> list[nn.Module]:
    """Return the layers that compute the node, in order. There may be none."""
    if isinstance(node, nir.Input | nir.Output):  # of a subgraph
        return []
    if conventions.source == "rockpool" and isinstance(node, nir.LI | nir.LIF | nir.CubaLIF):
        return _make_rockpool_neuron(node, conventions)
    if isinstance(node, nir.Linear | nir.Affine) and node.weight.ndim == 2:
        return [_make_linear(node)]
    if isinstance(node, nir.Conv1d | nir.Conv2d):
        return [_make_convolution(node)]
    if isinstance(node, nir.Scale):
        return _make_scale_if_needed(np.asarray(node.scale))
    if isinstance(node, nir.AvgPool2d | nir.SumPool2d):
        return [_make_pool(node)]
    if isinstance(node, nir.Flatten):
        return [nn.Flatten(_to_batched_dim(node.start_dim), _to_batched_dim(node.end_dim))]
    if isinstance(node, nir.Delay):
        return [Delay(_to_tensor(np.asarray(node.delay) / SECONDS_PER_MS), conventions.dt)]
    if isinstance(node, nir.Threshold):
        return [McCullochPitts(_convert_threshold(node.threshold, conventions))]
    if isinstance(node, nir.I):
        gain = conventions.compute_gain(np.asarray(node.r))
        return [LeakyIntegrator.from_decay(1.0, dt=conventions.dt), *_make_scale_if_needed(gain)]
    if isinstance(node, nir.IF):
        return _make_integrate_and_fire(node, conventions)
    if isinstance(node, nir.LI):
        return [_make_leaky_integrator(node, conventions)]
    if isinstance(node, nir.LIF):
        return [_make_lif(node, conventions)]
    if isinstance(node, nir.CubaLIF):
        return [_make_cuba_lif(node, conventions)]
    if isinstance(node, nir.CubaLI):
        return _make_cuba_integrator(node, conventions)
    raise ValueError(f"{type(node).__name__} nodes are not supported")


def _make_linear(node: nir.Linear | nir.Affine) -> nn.Module:
    out_features, in_features = node.weight.shape
    layer = nn.Linear(in_features, out_features, bias=isinstance(node, nir.Affine))
    _copy_weights(node, layer)
    return layer


def _make_convolution(node: nir.Conv1d | nir.Conv2d) -> nn.Module:
    out_channels, channels_per_group, *kernel_size = node.weight.shape
    groups = int(node.groups)
    spatial_dims = len(kernel_size)
    layer_class: Any = nn.Conv1d if spatial_dims == 1 else nn.Conv2d
    layer = layer_class(
        channels_per_group * groups,
        out_channels,
        tuple(kernel_size),
        _to_sizes(node.stride, spatial_dims),
        _to_sizes(node.padding, spatial_dims),
        _to_sizes(node.dilation, spatial_dims),
        groups,
    )
    _copy_weights(node, layer)
    return layer


def _copy_weights(node: nir.NIRNode, layer: nn.Module) -> None:
    layer.load_state_dict({name: _to_tensor(getattr(node, name)) for name in layer.state_dict()})


def _make_scale_if_needed(scale: np.ndarray) -> list[nn.Module]:
    return [] if (scale == 1).all() else [Scale(_to_tensor(scale))]


def _make_pool(node: nir.AvgPool2d | nir.SumPool2d) -> nn.Module:
    return nn.AvgPool2d(
        _to_sizes(node.kernel_size, 2),
        _to_sizes(node.stride, 2),
        _to_sizes(node.padding, 2),
        divisor_override=1 if isinstance(node, nir.SumPool2d) else None,
    )


def _make_integrate_and_fire(node: nir.IF, conventions: Conventions) -> list[nn.Module]:
    gain = conventions.compute_gain(np.asarray(node.r))
    # The potentials are divided by the size of the gain, so a positive gain needs no extra layer.
    gain_size = np.where(gain == 0, 1, np.abs(gain))
    neuron = LIF.from_decay(
        1.0,
        v_threshold=_convert_threshold(np.asarray(node.v_threshold) / gain_size, conventions),
        v_reset=_to_tensor(np.asarray(node.v_reset) / gain_size),
        reset=conventions.reset,
        dt=conventions.dt,
    )
    return [*_make_scale_if_needed(np.sign(gain)), neuron]


def _make_leaky_integrator(node: nir.LI, conventions: Conventions) -> LeakyIntegrator:
    tau_mem = _convert_tau_mem(node.tau, conventions)
    options = _read_membrane_options(node, conventions)
    if conventions.source == "sinabs":
        # Its ExpLeak adds the whole input in each step, so the factor of our step is undone.
        input_factor = relaxation(conventions.dt / tau_mem, conventions.method)
        options["resistance"] = options["resistance"] / input_factor
    return LeakyIntegrator(tau_mem, **options)


def _make_lif(node: nir.LIF, conventions: Conventions) -> LIF:
    tau_mem = _convert_tau_mem(node.tau, conventions)
    options = _read_membrane_options(node, conventions) | _read_firing_options(node, conventions)
    return LIF(tau_mem, **options)


def _make_cuba_lif(node: nir.CubaLIF, conventions: Conventions) -> CubaLIF:
    dt = conventions.dt
    is_euler = conventions.method == "euler"
    tau_mem = _convert_tau_mem(node.tau_mem, conventions)
    tau_syn = _convert_time_constant(node.tau_syn, conventions)
    if is_euler and (tau_syn < 1.001 * dt).any():
        raise ValueError(f"tau_syn must be above the step of {dt:g} ms; pass a smaller dt")

    w_in = _read_w_in(node, tau_syn, conventions)
    # CubaLIF has no w_in. Any difference from the value that it implies goes into the resistance.
    implied_w_in = tau_syn / dt - 1 if is_euler else tau_syn / dt
    options = _read_membrane_options(node, conventions) | _read_firing_options(node, conventions)
    options["resistance"] = options["resistance"] * w_in / implied_w_in
    # CubaLIF may warn that Euler's method is inaccurate, but the network was trained with it.
    with warnings.catch_warnings(action="ignore"):
        return CubaLIF(tau_mem, tau_syn, **options)


def _make_cuba_integrator(node: nir.CubaLI, conventions: Conventions) -> list[nn.Module]:
    """The current and the potential are each a leaky integrator."""
    tau_syn = _convert_tau_mem(node.tau_syn, conventions)
    w_in = _read_w_in(node, tau_syn, conventions)
    current = LeakyIntegrator(tau_syn, dt=conventions.dt, method=conventions.method)
    tau_mem = _convert_tau_mem(node.tau_mem, conventions)
    potential = LeakyIntegrator(tau_mem, **_read_membrane_options(node, conventions))
    return [*_make_scale_if_needed(w_in.numpy()), current, potential]


def _make_rockpool_neuron(node: nir.NIRNode, conventions: Conventions) -> list[nn.Module]:
    """Rockpool decays each variable by exp(−dt / τ), and adds the whole input, whatever r is."""
    dt = conventions.dt

    def compute_decay(tau: ArrayLike) -> Tensor:
        return torch.exp(-dt / _convert_time_constant(tau, conventions))

    if isinstance(node, nir.LI):  # a synapse, which decays its input in the same step
        decay = compute_decay(node.tau)
        return [Scale(decay), LeakyIntegrator.from_decay(decay, dt=dt)]
    options = _read_firing_options(node, conventions)
    if isinstance(node, nir.LIF):
        return [LIF.from_decay(compute_decay(node.tau), dt=dt, **options)]
    # The current decays before it is added. Dividing the potentials by that needs no extra layer.
    for name in ("v_threshold", "v_reset"):
        options[name] = options[name] / compute_decay(node.tau_syn)
    tau_syn = _convert_time_constant(node.tau_syn, conventions)
    return [CubaLIF.from_decay(compute_decay(node.tau_mem), tau_syn=tau_syn, dt=dt, **options)]


def _read_w_in(node: nir.NIRNode, tau_syn: Tensor, conventions: Conventions) -> Tensor:
    w_in = _to_tensor(node.w_in)
    if conventions.source == "norse":  # it adds the input directly to the current
        return w_in * (tau_syn / conventions.dt)
    return w_in


def _read_membrane_options(node: nir.NIRNode, conventions: Conventions) -> dict[str, Any]:
    return {
        "resistance": _to_tensor(node.r),
        "v_rest": _to_tensor(node.v_leak),
        "dt": conventions.dt,
        "method": conventions.method,
    }


def _read_firing_options(node: nir.NIRNode, conventions: Conventions) -> dict[str, Any]:
    return {
        "v_threshold": _convert_threshold(node.v_threshold, conventions),
        "v_reset": _to_tensor(node.v_reset),
        "reset": conventions.reset,
    }


def _convert_time_constant(stored: ArrayLike, conventions: Conventions) -> Tensor:
    return _to_tensor(conventions.convert_time_constant(_to_tensor(stored).numpy()))


def _convert_tau_mem(stored: ArrayLike, conventions: Conventions) -> Tensor:
    tau_mem = _convert_time_constant(stored, conventions)
    if conventions.method == "euler" and (tau_mem < 0.999 * conventions.dt).any():
        raise ValueError(
            f"a time constant is below the step of {conventions.dt:g} ms; pass a smaller dt, or "
            "name the library that wrote the graph in `source`"
        )
    return tau_mem


def _convert_threshold(stored: ArrayLike, conventions: Conventions) -> Tensor:
    """Return a threshold for this library's neurons, which fire as soon as they reach it."""
    threshold = _to_tensor(stored)
    if conventions.fires_at_threshold:
        return threshold
    # Firing only above a number is the same as firing at the next floating-point number.
    next_number = threshold.nextafter(threshold + 1 + threshold.abs())
    # The number after 0 is denormal, and could be flushed to zero.
    return next_number.maximum(threshold + 1e-30)


def _to_batched_dim(dim: int) -> int:
    """Convert a dimension of one sample, as NIR numbers them, to that dimension of a batch."""
    return int(dim) + 1 if dim >= 0 else int(dim)


def _to_tensor(array: ArrayLike) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.get_default_dtype())


def _to_sizes(sizes: ArrayLike, spatial_dims: int) -> Any:
    """Return a tuple with one size per dimension. A padding such as "same" stays a string."""
    if isinstance(sizes, str):
        return sizes
    return tuple(np.broadcast_to(sizes, spatial_dims).tolist())
