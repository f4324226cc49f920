"""`snn.convert`."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_count
from .._torch_utils import no_autocast
from ..containers import Sequential
from ..graph.nodes import Node, by_channel, evaluated, per_channel
from ..graph.tracing import trace_network
from ..neurons.lif import LIF
from .calibration_samples import Samples, at_a_time, draw_samples
from .network_builder import build_network
from .thresholds import thresholds

_EARLY = 8  # steps, at which the starts are calibrated
_BATCH, _FEWEST_BATCHES = 32, 16


def convert(ann: nn.Module, samples: Samples, steps: int = 32) -> Sequential:
    """A spiking network over [T, batch, ...], whose `net(x).mean(0)` approaches `ann(x[0])`.

    Each ReLU becomes integrate-and-fire neurons that reset by subtraction. One with the threshold θ
    fires at the rate min(ReLU(input), θ) / θ, and the next weights take its spike to be worth θ.
    What has no spiking form raises a ValueError that names it and its place. The ANN is unchanged.

    Args:
        ann: a trained module from one tensor to one tensor.
        samples: inputs as it was trained on: a tensor [N, ...] or a `DataLoader`. At most 1,024 are
            drawn from them. Labels are not used.
        steps: about how many the network is to run for. More gives higher thresholds, which clip
            less and take longer to settle.
    """
    check_count("steps", steps)
    if not isinstance(ann, nn.Module):
        raise TypeError(f"expected a trained nn.Module, got {type(ann).__name__}")
    # Tensors that are made in inference mode could not be fine-tuned.
    with torch.inference_mode(False), torch.no_grad():
        x = draw_samples(samples, ann)
        with no_autocast(x):
            nodes = trace_network(ann, x)
            net = build_network(nodes, thresholds(nodes, x, steps), x).eval()
            _calibrate(net, nodes, x, min(steps, _EARLY))
    return net


def neurons_of(net: nn.Module, nodes: list[Node]) -> dict[Node, Any]:
    """The layer that stands for each ReLU."""
    named = {path.rpartition(".")[2]: layer for path, layer in net.named_modules()}
    found = {node: named.get(node.name) for node in nodes if node.kind == "relu"}
    if not all(isinstance(layer, LIF) and hasattr(layer, "worth") for layer in found.values()):
        raise ValueError("this network was not converted from this ANN; pass snn.convert's result")
    return found


def _calibrate(net: Sequential, nodes: list[Node], x: Tensor, steps: int) -> None:
    """Move each channel's start until its rates are in proportion to the ANN's, layer after layer.

    Spikes that arrive unevenly err by a number that does not grow with time, and so does the start.
    A deep layer lags at first. Its mean rate may lag too: raising that would fire neurons that
    should be silent, while rates that are all a little low leave the answer as it is.
    """
    neurons, targets = neurons_of(net, nodes), dict[Node, Tensor]()
    seen = dict.fromkeys(neurons, x.new_zeros((), dtype=torch.float32))

    def correct(node: Node, layer: Any, inputs: tuple[Tensor]) -> None:
        rates, wanted = by_channel(node, layer.forward(*inputs).mean(0)).float(), targets[node]
        spread = wanted - wanted.mean(1, keepdim=True)
        slope = ((spread * rates).sum() / spread.square().sum()).nan_to_num(1).clamp(0.5, 1)
        # One more in the start adds a spike to each neuron that is in use; this is Newton's step.
        seen[node] = seen[node] + (wanted > 0).sum(1).maximum((rates > 0).sum(1))
        change = steps * (slope * wanted - rates).sum(1) / (seen[node] + 10)
        layer.v_threshold.sub_(per_channel(node, change)).clamp_(0.05, 2.0)
        layer.v_reset.copy_(layer.v_threshold - 1)

    with ExitStack() as hooks:
        for node, layer in neurons.items():
            hooks.enter_context(layer.register_forward_pre_hook(partial(correct, node)))
        batches = x.split(min(_BATCH, at_a_time(nodes, steps)))
        for batch in batches * -(-_FEWEST_BATCHES // len(batches)):
            for node, value in evaluated(nodes, batch):
                if node in neurons:
                    targets[node] = by_channel(node, value / neurons[node].worth).clamp(max=1)
            net(batch.expand(steps, *batch.shape))
