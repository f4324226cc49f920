"""`snn.initialize`: scaling a network's initial weights so that every layer fires."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import Range, check
from ._torch_utils import preserve_random_state
from .core.call_observer import CallNames, watch_calls
from .core.neuron import Neuron
from .synapses.weight_access import SYNAPTIC_LAYERS, assign_weight, effective_weight

_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.SyncBatchNorm,
    nn.GroupNorm,
    nn.LayerNorm,
    nn.InstanceNorm1d,
    nn.InstanceNorm2d,
    nn.InstanceNorm3d,
)
_RATE = Range("above 0 and below 1, in spikes per step", lambda rate: 0 < rate < 1)
# Relative errors of the rate: the search stops below the first, and warns above the second.
_GOOD_ERROR = 0.02
_TOLERATED_ERROR = 0.25
_MAX_GAIN = 2.0**24
_MAX_TRIES = 40


def initialize(model: nn.Module, x: Any, rate: float = 0.1) -> dict[str, float]:
    """Scale weights in place, layer by layer, until each spiking layer fires at `rate` on x.

    The Linear, convolution or normalisation layers nearest before a neuron get one factor on their
    weights and biases. The model runs in the mode that it is in, and batch norm's running
    statistics are kept. Returns each spiking layer's rate, by its path; a warning names those that
    no factor brings to `rate`.

    Args:
        model: any module that contains neurons.
        x: a batch of its real input, encoded as in training.
        rate: spikes per neuron and step.
    """
    check("rate", rate, _RATE)
    norms = [module for module in model.modules() if isinstance(module, _NORMS)]
    statistics = {buffer: buffer.clone() for norm in norms for buffer in norm.buffers()}
    try:
        trial = _TrialRuns(model, x)
        scaled: set[nn.Module] = set()
        for name, sources in trial.find_sources().items():
            not_yet_scaled = [layer for layer in sources if layer not in scaled]
            if not_yet_scaled:
                _search_gain(trial, name, not_yet_scaled, rate)
                scaled.update(not_yet_scaled)
        rates = trial.measure_rates()
    finally:
        for buffer, before in statistics.items():
            buffer.copy_(before)
    if not rates:
        raise ValueError(
            "the model called no spiking neuron on this input, so there is no rate; a neuron must "
            "be called as neuron(x), not by `run` or `step`"
        )
    missed = [
        f"{name} ({reached:.3g})"
        for name, reached in rates.items()
        if abs(reached - rate) > _TOLERATED_ERROR * rate
    ]
    if missed:
        warnings.warn(
            f"no scale of the weights before them makes these layers fire at {rate:g}: "
            f"{', '.join(missed)}; give each weights of its own, or change its threshold",
            stacklevel=2,
        )
    return rates


def _search_gain(trial: "_TrialRuns", name: str, layers: list[nn.Module], rate: float) -> None:
    """Scale the layers by the gain, found by bisection, at which the neuron `name` has `rate`."""
    originals = [
        (layer, kind, effective_weight(layer, kind).detach().clone())
        for layer in layers
        for kind in ("weight", "bias")
        if getattr(layer, kind, None) is not None
    ]

    def apply_gain(gain: float) -> None:
        for layer, kind, original in originals:
            assign_weight(layer, kind, original * gain, trial.paths[layer][0])

    gain = 1.0
    low, high = 0.0, math.inf
    errors = {}
    for _ in range(_MAX_TRIES):
        apply_gain(gain)
        errors[gain] = trial.measure_rates(until=name)[name] / rate - 1
        if abs(errors[gain]) <= _GOOD_ERROR:
            break
        if errors[gain] < 0:
            low = gain
        else:
            high = gain
        gain = _next_gain(low, high)
        if high < 1.001 * low or not 1 / _MAX_GAIN <= gain <= _MAX_GAIN:
            break
    best = min(errors, key=lambda gain: abs(errors[gain]))
    is_bracketed = 0 < low < high < math.inf
    # If no gain comes near, the weights stay as they were.
    apply_gain(best if is_bracketed or abs(errors[best]) <= _TOLERATED_ERROR else 1.0)


def _next_gain(low: float, high: float) -> float:
    if high == math.inf:
        return 2 * low
    if low == 0:
        return high / 2
    return (low * high) ** 0.5


class _StopRun(Exception):
    """Ends a run early, since the layers after this one are not needed."""


class _TrialRuns:
    """Runs of a model on one input, with the same random draws each time."""

    def __init__(self, model: nn.Module, x: Any) -> None:
        self.model = model
        self.x = x
        self.paths = CallNames(model).paths
        neurons = [m for m in self.paths if isinstance(m, Neuron) and m.runs_whole]
        # What lies inside a neuron's `step`, such as a recurrent connection, is left alone.
        inner = {part for neuron in neurons for part in neuron.modules() if part is not neuron}
        self.spiking_layers = [n for n in neurons if n not in inner and _emits_spikes(n)]
        self.scalable_layers = [m for m in self.paths if m not in inner and _is_scalable(m)]

    @torch.no_grad()
    def measure_rates(self, until: str | None = None) -> dict[str, float]:
        """Each spiking layer's rate, up to the one named `until`."""
        rates = {}

        def measure(name: str, x: Tensor, spikes: Tensor) -> None:
            rates[name] = spikes.count_nonzero().item() / max(1, spikes.numel())
            if name == until:
                raise _StopRun

        with suppress(_StopRun):
            self._run(measure)
        return rates

    @torch.enable_grad()
    def find_sources(self) -> dict[str, list[nn.Module]]:
        """The nearest scalable layers before each neuron.

        The autograd graph is cut after each such layer. A neuron's sources are then those cuts
        which the gradient of its input reaches.
        """
        layers: list[nn.Module] = []
        cuts: list[Tensor] = []
        sources = {}

        def cut_graph(layer: nn.Module, x: Any, output: Tensor) -> Tensor:
            layers.append(layer)
            cuts.append(output.detach().requires_grad_())
            return cuts[-1].clone()

        def trace_back(name: str, x: Tensor, spikes: Tensor) -> Tensor:
            if x.requires_grad and cuts:
                grads = torch.autograd.grad(x.sum(), cuts, retain_graph=True, allow_unused=True)
                reached = [layers[i] for i, grad in enumerate(grads) if grad is not None]
                sources[name] = list(dict.fromkeys(reached))
            return spikes.detach()

        with watch_calls(self.scalable_layers, after=cut_graph):
            self._run(trace_back)
        return sources

    def _run(self, on_spikes: Callable[[str, Tensor, Tensor], Tensor | None]) -> None:
        """Run the model, and call `on_spikes(name, input, spikes)` after each spiking layer."""
        calls = CallNames(self.model)

        def after(neuron: nn.Module, x: Tensor, spikes: Tensor) -> Tensor | None:
            return on_spikes(calls.start_call(neuron), x, spikes)

        on_models_device = next(self.model.parameters(), torch.empty(0))
        with watch_calls(self.spiking_layers, after=after), preserve_random_state(on_models_device):
            self.model(self.x)


def _emits_spikes(neuron: nn.Module) -> bool:
    return any(getattr(part, "emits_spikes", False) for part in neuron.modules())


def _is_scalable(layer: nn.Module) -> bool:
    return isinstance(layer, SYNAPTIC_LAYERS + _NORMS) and layer.weight is not None
