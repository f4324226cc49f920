"""Each image classifier as a network that takes its image anew in every step.

The input of such a network is [T, batch, H, W] or [T, batch, 3, H, W], with values from 0 to 1. It
is made of the classifier's own layers.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..containers import Sequential
from ..core.method_overrides import overrides
from ..core.neuron import Neuron
from ..core.state import State
from ..encoding import PixelEncoder, PoissonEncoder, pixel_current, spikes_per_step
from ..graph.errors import TraceError
from ..synapses.scale_and_rearrange import Scale
from ..synapses.torch_call import Slot, TorchCall
from .classifier import Classifier
from .conv_spike.network import ConvSpikeNet
from .deep import DeepNet
from .stdp_net import STDPNet


class SteppingClassifier(Classifier):
    """A classifier whose `layers` are such a network already."""

    layers: Sequential


def build_step_network(classifier: Classifier) -> nn.Module:
    if isinstance(classifier, SteppingClassifier):
        return classifier.layers
    for model_class, build in _BUILDERS.items():
        if isinstance(classifier, model_class) and not any(
            overrides(classifier, model_class, method) for method in ("forward", "simulate")
        ):
            return Sequential(build(classifier))
    raise TraceError(
        f"this {type(classifier).__name__}: it has its own way from an image to a sequence; pass "
        "the part of it that takes [T, batch, ...]"
    )


def _conv_spike_layers(net: ConvSpikeNet) -> dict[str, nn.Module]:
    input_layers = {"encoder": PixelCurrent(net.encoder), "input": net.input}
    return {
        **({} if net.variant == "decay" else input_layers),
        "filters": net.filters,
        "hidden": net.hidden,
        "flatten": nn.Flatten(),
        "output": net.output,
        "output_neurons": net.output_neurons,
    }


def _deep_layers(net: DeepNet) -> dict[str, nn.Module]:
    add_channel = nn.Unflatten(1, (1, net.image_size[0])) if net.channels == 1 else nn.Identity()
    encoder = Scale(net.encoder.gain, net.encoder.offset)
    return {"add_channel": add_channel, "encoder": encoder, "layers": net.layers}


def _stdp_layers(net: STDPNet) -> dict[str, nn.Module]:
    votes = nn.Linear(len(net.names), net.classes, bias=False, device="meta")
    votes.weight = nn.Parameter(net.names.T)
    return {
        "flatten": nn.Flatten(),
        "normalize": TorchCall("functional", "normalize", (Slot("input"),), {}, {}),
        "encoder": PoissonSpikes(net.encoder),
        "synapses": net.synapses,
        "layer": net.layer,
        "names": votes,
    }


_BUILDERS: dict[type, Callable[..., dict[str, nn.Module]]] = {
    ConvSpikeNet: _conv_spike_layers,
    DeepNet: _deep_layers,
    STDPNet: _stdp_layers,
}


class PixelCurrent(Neuron):
    """One step of a `PixelEncoder`."""

    emits_spikes = False

    def __init__(self, encoder: PixelEncoder) -> None:
        super().__init__()
        self.encoder = encoder

    def initial_state(self, x: Tensor) -> State:
        return {}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        nearest_levels = (255 * x + 0.5).floor()
        return pixel_current(self.encoder, nearest_levels), state


class PoissonSpikes(Neuron):
    """One step of a `PoissonEncoder`."""

    def __init__(self, encoder: PoissonEncoder) -> None:
        super().__init__()
        self.gain = spikes_per_step(encoder)

    def initial_state(self, x: Tensor) -> State:
        return {}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return (torch.rand_like(x) < self.gain * x).to(x.dtype), state
