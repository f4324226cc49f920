"""`snn.to_integer`: a network whose weights, constants and state are all integers."""

import math
from typing import Any

from torch import Tensor, nn

from .._checks import check
from .._eager_execution import unwrap_compiled
from .._user_code import warn_at_user_line
from ..deployment import plain_float32, prepare
from ..errors import InputError
from ..graph.errors import TraceError
from ..graph.nodes import Node
from ..graph.stepping.expansion import trace_step
from ..models import Classifier, SequenceNet
from ..quantization import is_fixed_bank
from .builder import Builder
from .calibration import Statistics, measure
from .layers import IntegerLayer
from .models import IntegerClassifier, IntegerSequenceNet

WEIGHT_BITS = range(2, 9)
STATE_BITS = range(8, 25)
DEFAULT_STATE_BITS = 16


def to_integer(
    net: nn.Module, samples: Tensor, weight_bits: int = 8, state_bits: int = DEFAULT_STATE_BITS
) -> Any:
    """Copy a network into one that computes in integers alone, exactly as its exported C does.

    Each neuron's `step` is turned into fixed-point arithmetic, in which an integer n stands for
    n · 2^exponent. A value's exponent is chosen so that twice the largest value that the samples
    give still fits. Anything larger saturates. Each output channel's weights have their own step.

    The result takes and returns floats [T, batch, ...] in the original's units, and rounds its
    input first. Its state holds the integers. To fine-tune it, train it as any module: its weights
    and biases are rounded on each call, and gradients pass straight through the rounding.

    Args:
        net: a module from [T, batch, ...] to [T, batch, ...], or a model from `snn.load`. It is not
            changed. A model keeps its `predict`.
        samples: typical input [T, batch, ...] from the training set, with sequences of the usual
            length. For an image classifier, it is images [batch, H, W].
        weight_bits: the bits of each weight, from 2 to 8. Filters that are not learned keep 8.
        state_bits: the bits of each state variable, from 8 to 24.

    Returns:
        The integer network, on the CPU and in `eval()` mode.

    Raises:
        ValueError: if an operation has no integer form, such as `exp` of a potential. The message
            names it.

    Example:
        >>> x = torch.full((4, 1, 1), 0.6)
        >>> whole = snn.to_integer(snn.Sequential(lif=snn.LIF.from_decay(0.5)), x)
        >>> out = snn.run(whole, x, record=["lif.v"])
        >>> out.spikes.flatten().tolist(), out.traces["lif.v"].flatten().tolist()
        ([0.0, 0.0, 1.0, 0.0], [9830.0, 14745.0, 0.0, 9830.0])
        >>> 9830 * whole.lif.formats["state.v"].unit  # the potential that this integer stands for
        0.5999755859375
    """
    whole, warnings = convert_quietly(net, samples, weight_bits, state_bits)
    for message in warnings:
        warn_at_user_line(message)
    return whole


def convert_quietly(
    net: nn.Module, samples: Tensor, weight_bits: int, state_bits: int
) -> tuple[Any, list[str]]:
    """Return the integer network, and the warnings that it deserves."""
    check("weight_bits", weight_bits, tuple(WEIGHT_BITS))
    check("state_bits", state_bits, tuple(STATE_BITS))
    if is_integer(net):
        raise InputError("this network is in integers already; convert the original instead")
    try:
        with plain_float32():
            deployment = prepare(net, samples)
            network = deployment.network
            nodes = trace_step(network, deployment.example[:8].flatten(0, 1))
            statistics = measure(nodes, deployment.example)
            fixed = [path for path, layer in network.named_modules() if is_fixed_bank(layer)]
            builder = Builder(statistics, weight_bits, state_bits, fixed)
            whole = _wrap_like(unwrap_compiled(net), builder.build(nodes), nodes)
    except TraceError as error:
        message = f"cannot make integers of {error}"
        raise InputError(message).with_traceback(error.__traceback__) from error.__cause__

    warnings = []
    if silent_layers := _find_silent_layers(statistics):
        warnings.append(
            "these layers never fired on the samples, so their integers may have too little "
            f"range: {', '.join(silent_layers)}; pass samples like the network's real input"
        )
    if builder.uneven_layers:
        warnings.append(
            "the inputs of these layers differ so much in size that rounding loses the weights of "
            f"the large ones: {', '.join(builder.uneven_layers)}; standardise each input channel "
            "before training"
        )
    if builder.coarse_layers:
        warnings.append(
            "in these layers, a value within `step` could become so large that few bits are left "
            f"for the usual ones: {', '.join(builder.coarse_layers)}; remove any huge constant, "
            "and clamp high powers of the state"
        )
    if builder.layers_with_outliers:
        warnings.append(
            "a few samples, perhaps with a sensor's glitch, drive these layers far harder than the "
            "others do, which leaves the usual input few bits: "
            f"{', '.join(builder.layers_with_outliers)}; leave those samples out, or use 24 state "
            "bits"
        )
    return whole.eval(), warnings


def is_integer(net: object) -> bool:
    modules = net.modules() if isinstance(net, nn.Module) else []
    return any(isinstance(module, IntegerLayer) for module in modules)


def _wrap_like(net: nn.Module, layers: Any, nodes: list[Node]) -> nn.Module:
    if isinstance(net, SequenceNet):
        return IntegerSequenceNet(net, layers)
    if isinstance(net, Classifier):
        return IntegerClassifier(net, layers, max(math.prod(node.shape) for node in nodes)).cpu()
    return layers


def _find_silent_layers(statistics: dict[Node, Statistics]) -> list[str]:
    spiking = [node for node in statistics if node.kind == "scan" and node.layer.emits_spikes]
    silent = [node for node in spiking if not statistics[node].largest["output"]]
    return [node.path or node.layer.title for node in silent]
