"""`snn.convert`: trace the ANN, choose thresholds, build the spiking network, and calibrate it."""

import torch
from torch import nn

from .._checks import check_count
from .._torch_utils import no_autocast
from ..containers import Sequential
from ..graph.tracing import find_resizable_axes
from .ann_graph import trace_ann
from .calibration_samples import Samples, draw_samples
from .initial_potentials import calibrate_initial_potentials
from .network_builder import build_network
from .thresholds import choose_thresholds


def convert(ann: nn.Module, samples: Samples, steps: int = 32) -> Sequential:
    """Convert an ANN into a spiking network, so that `net(x).mean(0)` approaches `ann(x[0])`.

    The network takes x of shape [T, batch, ...], with the same input in every step. Each ReLU
    becomes a layer of integrate-and-fire neurons that reset by subtraction. A neuron with the
    threshold θ fires at the rate min(ReLU(input), θ) / θ, and the weights after it are multiplied
    by θ to make up for that. The ANN is not changed.

    Args:
        ann: a trained module that takes one tensor and returns one tensor.
        samples: inputs like those that it was trained on, as a tensor [N, ...] or a `DataLoader`.
            At most 1,024 are drawn from them. Labels are not used.
        steps: about how many steps the network will run for. More steps give higher thresholds,
            which clip fewer activations but make the rates take longer to settle.

    Raises:
        ValueError: if an operation cannot be converted. The message names it and its location.
    """
    check_count("steps", steps)
    if not isinstance(ann, nn.Module):
        raise TypeError(f"expected a trained nn.Module, got {type(ann).__name__}")
    # Tensors that are created in inference mode could not be fine-tuned.
    with torch.inference_mode(False), torch.no_grad():
        x = draw_samples(samples, ann)
        with no_autocast(x):
            nodes = trace_ann(ann, x)
            thresholds = choose_thresholds(nodes, x, steps)
            resizable_axes = find_resizable_axes(ann, nodes, x)
            net = build_network(nodes, thresholds, x, resizable_axes).eval()
            calibrate_initial_potentials(net, nodes, x, steps)
    return net
