"""`snn.initialize`: scaling a network's initial weights so that every layer fires."""

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import Range, check
from ._eager_execution import without_compilation
from ._private_api import map_tensors
from ._torch_utils import preserve_random_state
from .core.call_observer import CallNames, watch_calls
from .core.neuron import Neuron
from .exploding_gradients import measure_gradient_gain, warn_if_exploding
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

_SpikeHook = Callable[[str, nn.Module, Tensor, Tensor], Tensor | None]


def initialize(model: nn.Module, x: Any, rate: float = 0.1) -> dict[str, float]:
    """Scale a model's weights in place, so that each spiking layer fires at a given rate.

    It works layer by layer. The Linear, convolution or normalisation layers that come last before a
    neuron get one factor on their weights and biases. The model runs in the mode that it is in, and
    batch norm's running statistics are kept.

    A warning names the layers that no factor brings to `rate`. Another names each layer in which
    the gradient then explodes over time, and gives the remedy. That check leaves every `.grad` as
    it is.

    Args:
        model: any module that contains neurons.
        x: a batch of its real input, encoded as in training.
        rate: the target firing rate, in spikes per neuron and step.

    Returns:
        The rate that each spiking layer has reached, by its path.

    Example:
        >>> net, x = snn.Sequential(nn.Linear(20, 50), snn.LIF()), torch.rand(30, 16, 20)
        >>> round(net(x).mean().item(), 1)  # almost silent
        0.0
        >>> rates = snn.initialize(net, x, rate=0.1)
        >>> round(net(x).mean().item(), 1)
        0.1
    """
    check("rate", rate, _RATE)
    norms = [module for module in model.modules() if isinstance(module, _NORMS)]
    statistics = {buffer: buffer.clone() for norm in norms for buffer in norm.buffers()}
    try:
        with _leave_inference_mode(model), without_compilation(model):
            trial = _TrialRuns(model, x)
            sources = trial.find_sources()
            scaled: set[nn.Module] = set()
            for name, layers in sources.items():
                not_yet_scaled = [layer for layer in layers if layer not in scaled]
                if not_yet_scaled:
                    _search_gain(trial, name, not_yet_scaled, rate)
                    scaled.update(not_yet_scaled)
            rates, gradient_gains = trial.measure_rates_and_gradients(sources)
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
    warn_if_exploding(gradient_gains)
    return rates


def _leave_inference_mode(model: nn.Module) -> AbstractContextManager[Any]:
    """The trial runs need autograd. A model that was built in inference mode can never use it."""
    if any(tensor.is_inference() for tensor in (*model.parameters(), *model.buffers())):
        return nullcontext()
    return torch.inference_mode(False)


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
        errors[gain] = trial.measure_rate(name) / rate - 1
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
    def measure_rate(self, wanted: str) -> float:
        """The rate of the spiking layer with this name."""
        rates = {}

        def measure(name: str, neuron: nn.Module, x: Tensor, spikes: Tensor) -> None:
            if name == wanted:
                rates[name] = _rate_of(spikes)
                raise _StopRun

        with suppress(_StopRun):
            self._run(measure, self.x)
        return rates[wanted]

    @torch.no_grad()
    def measure_rates_and_gradients(
        self, sources: dict[str, list[nn.Module]]
    ) -> tuple[dict[str, float], dict[str, tuple[nn.Module, float]]]:
        """Each spiking layer's rate; and its neuron, with how much that amplifies a gradient."""
        rates = {}
        gradient_gains = {}

        def measure(name: str, neuron: nn.Module, x: Tensor, spikes: Tensor) -> None:
            rates[name] = _rate_of(spikes)
            # No gradient is needed through a layer with no weights before it or in it.
            has_parameters = next(neuron.parameters(), None) is not None
            if sources.get(name) or has_parameters:
                gradient_gains[name] = neuron, measure_gradient_gain(neuron, _for_autograd(x))

        self._run(measure, self.x)
        return rates, gradient_gains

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

        def trace_back(name: str, neuron: nn.Module, x: Tensor, spikes: Tensor) -> Tensor:
            if x.requires_grad and cuts:
                grads = torch.autograd.grad(x.sum(), cuts, retain_graph=True, allow_unused=True)
                reached = [layers[i] for i, grad in enumerate(grads) if grad is not None]
                sources[name] = list(dict.fromkeys(reached))
            return spikes.detach()

        with watch_calls(self.scalable_layers, after=cut_graph):
            self._run(trace_back, _for_autograd(self.x))
        return sources

    def _run(self, on_spikes: _SpikeHook, model_input: Any) -> None:
        """Run the model, and call `on_spikes(name, neuron, input, spikes)` after each neuron."""
        calls = CallNames(self.model)

        def after(neuron: nn.Module, x: Tensor, spikes: Tensor) -> Tensor | None:
            return on_spikes(calls.start_call(neuron), neuron, x, spikes)

        on_models_device = next(self.model.parameters(), torch.empty(0))
        with watch_calls(self.spiking_layers, after=after), preserve_random_state(on_models_device):
            self.model(model_input)


def _rate_of(spikes: Tensor) -> float:
    return spikes.count_nonzero().item() / max(1, spikes.numel())


def _for_autograd(x: Any) -> Any:
    """Autograd cannot save a tensor that was made in inference mode, but it can save a copy."""
    return map_tensors(lambda tensor: tensor.clone() if tensor.is_inference() else tensor, x)


def _emits_spikes(neuron: nn.Module) -> bool:
    return any(getattr(part, "emits_spikes", False) for part in neuron.modules())


def _is_scalable(layer: nn.Module) -> bool:
    return isinstance(layer, SYNAPTIC_LAYERS + _NORMS) and layer.weight is not None
