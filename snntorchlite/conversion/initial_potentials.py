"""Calibrates how far from its threshold each channel of a converted network starts.

Spikes that arrive unevenly make a neuron's spike count wrong by an amount that does not grow with
time. A change of the initial potential has the same kind of effect, so it can cancel that error.

A converted neuron always starts at 0, and a spike always subtracts 1. Lowering `v_threshold` and
`v_reset` together therefore has the effect of raising the initial potential.
"""

import math
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from ..graph.nodes import Node, evaluate
from ..neurons.lif import LIF
from .calibration_samples import choose_batch_size
from .channels import group_by_channel, reshape_to_broadcast
from .network_builder import find_neurons

_MAX_STEPS = 8  # the initial potential matters most in the first steps
_MAX_BATCH_SIZE = 32
_MIN_BATCHES = 16  # if there are fewer, the samples are used repeatedly
_DAMPING = 10  # keeps the updates small in a channel with few active neurons
_THRESHOLD_RANGE = (0.05, 2.0)


def calibrate_initial_potentials(net: nn.Module, nodes: list[Node], x: Tensor, steps: int) -> None:
    """Adjust the neurons in place, until their rates on x are proportional to the ANN's values.

    Each layer is adjusted just before it runs, so the next layer sees the corrected spikes.
    """
    steps = min(steps, _MAX_STEPS)
    neurons = find_neurons(net, nodes)
    target_rates: dict[Node, Tensor] = {}  # [channels, values], for the current batch
    # For each channel, the number of active neurons summed over all batches so far.
    active_counts = dict.fromkeys(neurons, x.new_zeros((), dtype=torch.float32))

    def adjust(node: Node, layer: LIF, inputs: tuple[Tensor]) -> None:
        # Calling `forward` directly avoids running this hook again.
        rates = group_by_channel(node, layer.forward(*inputs).mean(0)).float()
        targets = target_rates[node]
        missing_spikes = steps * (_fit_slope(targets, rates) * targets - rates).sum(1)
        # Newton's step: starting 1 higher adds one spike to every active neuron.
        active = torch.maximum((targets > 0).sum(1), (rates > 0).sum(1))
        active_counts[node] = active_counts[node] + active
        change = missing_spikes / (active_counts[node] + _DAMPING)
        layer.v_threshold.sub_(reshape_to_broadcast(node, change)).clamp_(*_THRESHOLD_RANGE)
        layer.v_reset.copy_(layer.v_threshold - 1)

    batches = x.split(min(_MAX_BATCH_SIZE, choose_batch_size(nodes, steps)))
    epochs = math.ceil(_MIN_BATCHES / len(batches))
    with ExitStack() as hooks:
        for node, layer in neurons.items():
            hooks.enter_context(layer.register_forward_pre_hook(partial(adjust, node)))
        for batch in batches * epochs:
            for node, value in evaluate(nodes, batch):
                if node in neurons:
                    rates = group_by_channel(node, value / neurons[node].worth)
                    target_rates[node] = rates.clamp(max=1)
            net(batch.expand(steps, *batch.shape))


def _fit_slope(targets: Tensor, rates: Tensor) -> Tensor:
    """Return the least-squares slope of a layer's rates against their targets, from 0.5 to 1.

    A deep layer lags at first, so all its rates are too low. Calibration allows for that, and aims
    at the targets times this slope. Raising the mean rate would fire neurons that should be silent,
    whereas rates that are all a little low do not change the network's answer.
    """
    centred = targets - targets.mean(1, keepdim=True)
    slope = (centred * rates).sum() / centred.square().sum()
    return slope.nan_to_num(1).clamp(0.5, 1)
