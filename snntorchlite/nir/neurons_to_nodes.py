"""Makes the NIR node for one exported neuron or delay. In NIR, times are in seconds."""

from typing import Any

import nir
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from ..neurons.cuba_lif import CubaLIF
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.lif import LIF, check_reset
from ..neurons.mcculloch_pitts import McCullochPitts
from ..neurons.membrane import Membrane, relaxation
from ..synapses.delay import Delay, LearnedDelay
from .layers_to_nodes import Shape, to_full_array
from .library_conventions import SECONDS_PER_MS

# A class of NIR node, and the arguments for it, which need not have the full shape yet.
_NodeDescription = tuple[type[nir.NIRNode], dict[str, Tensor]]

# A decay of 1 is written as a leak of this fraction in each step, which float32 rounds away.
_LEAST_LEAK = 1e-9
# A subclass may replace these and still have its base's equations. `forward` is traced.
_NOT_EQUATIONS = {"forward", "forward_preserves_time_axis", "extra_repr", "step_is_pure"}


def find_model_class(neuron: nn.Module) -> type:
    """The library's class whose equations the neuron has, or else `object`."""
    own_class: type = type_before_parametrizations(neuron)
    defined = {name for name, value in vars(neuron).items() if callable(value)} - {"surrogate"}
    for cls in own_class.__mro__:
        if cls.__module__.startswith("snntorchlite."):
            replaced = [name for name in defined - _NOT_EQUATIONS if hasattr(cls, name)]
            return object if replaced else cls
        defined |= {name for name in vars(cls) if not name.startswith("__")}
    return object


def make_neuron_node(neuron: Any, shape: Shape) -> nir.NIRNode:
    neuron_type = find_model_class(neuron)
    if neuron_type is McCullochPitts:
        node_class = nir.Threshold
        parameters = {"threshold": neuron.threshold}
    elif neuron_type in (Delay, LearnedDelay):
        delay_steps = (neuron.delay / neuron.dt).round()
        node_class = nir.Delay
        parameters = {"delay": delay_steps * neuron.dt * SECONDS_PER_MS}
    elif neuron_type is LeakyIntegrator:
        node_class, parameters = _describe_integrator(neuron)
    elif neuron_type is LIF:
        node_class, parameters = _describe_lif(neuron)
    elif neuron_type is CubaLIF:
        node_class, parameters = _describe_cuba_lif(neuron)
    elif neuron_type.__module__.startswith("snntorchlite.integer."):
        raise ValueError("NIR has no integer arithmetic; export the original network")
    else:
        raise ValueError(f"NIR has no {type(neuron).__name__}; use LIF, CubaLIF or LeakyIntegrator")

    # A membrane that is defined by a decay factor is written as the equivalent Euler step.
    has_time_constant = isinstance(neuron, Membrane) and neuron.decay is None
    metadata = {
        "dt": getattr(neuron, "dt", 1) * SECONDS_PER_MS,
        "method": neuron.method if has_time_constant else "euler",
    }
    arrays = {name: to_full_array(value, shape) for name, value in parameters.items()}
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
    else:
        leak = (1 - neuron.decay).clamp(min=_LEAST_LEAK)
        tau = neuron.dt / leak
        resistance = 1 / leak
    return {"tau": tau * SECONDS_PER_MS, "r": resistance, "v_leak": neuron.v_rest}


def _get_firing_parameters(neuron: LIF) -> dict[str, Tensor]:
    is_refractory = torch.as_tensor(neuron.refractory).any()
    if neuron.reset != "value" or neuron.v_floor is not None or is_refractory:
        raise ValueError('NIR\'s neurons need reset="value", no refractory period and no v_floor')
    check_reset(neuron.v_reset, neuron.v_threshold)
    return {"v_threshold": neuron.v_threshold, "v_reset": neuron.v_reset}
