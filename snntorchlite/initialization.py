"""First weights under which every layer fires."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import Range, check
from .core.call_context import probing
from .core.neuron import Neuron
from .core.state_routing import path_of_call, paths_of
from .synapses.weight_access import SYNAPTIC_LAYERS, assign_weight, effective_weight

_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.SyncBatchNorm,
    nn.GroupNorm,
    nn.LayerNorm,
)
_NORMS += (nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d)  # type: ignore[assignment]
_RATE = Range("above 0 and below 1, in spikes per step", lambda rate: 0 < rate < 1)
_AIM, _TOLERATED = 0.02, 0.25  # of the rate
_LARGEST_GAIN = 2.0**24
_TRIES = 40


def initialize(model: nn.Module, x: Any, rate: float = 0.1) -> dict[str, float]:
    """Scale weights in place, layer by layer, until each spiking layer fires at `rate` on x.

    The Linear, convolution or normalisation layers nearest before a neuron get one factor on their
    weights and biases. The model runs in the mode that it is in, and batch norm's running
    statistics are kept. Returns each spiking layer's rate, by its path; a warning names those that
    no factor brings to `rate`.

    Args:
        model: any module that holds neurons.
        x: a batch of its real input, encoded as in training.
        rate: spikes per neuron and step.
    """
    check("rate", rate, _RATE)
    statistics = {
        b: b.clone() for m in model.modules() if isinstance(m, _NORMS) for b in m.buffers()
    }
    try:
        trial, scaled = _Trial(model, x), set[nn.Module]()
        for name, sources in trial.sources().items():
            if free := [layer for layer in sources if layer not in scaled]:
                _tune(trial, name, free, rate)
                scaled.update(free)
        rates = trial.rates()
    finally:
        for buffer, before in statistics.items():
            buffer.copy_(before)
    if not rates:
        raise ValueError(
            "the model called no spiking neuron on this input, so there is no rate; a neuron must "
            "be called as neuron(x), not by `run` or `step`"
        )
    if missed := [f"{n} ({r:.3g})" for n, r in rates.items() if abs(r - rate) > _TOLERATED * rate]:
        warnings.warn(
            f"no scale of the weights before them makes these layers fire at {rate:g}: "
            f"{', '.join(missed)}; give each weights of its own, or change its threshold",
            stacklevel=2,
        )
    return rates


def _tune(trial: "_Trial", name: str, layers: list[nn.Module], rate: float) -> None:
    """Widen a bracket on the factor, then halve it. If nothing comes near, the weights stay."""
    originals = [
        (layer, kind, effective_weight(layer, kind).detach().clone())
        for layer in layers
        for kind in ("weight", "bias")
        if getattr(layer, kind, None) is not None
    ]

    def scale(gain: float) -> None:
        for layer, kind, original in originals:
            assign_weight(layer, kind, original * gain, trial.paths[layer][0])

    gain, low, high, errors = 1.0, 0.0, torch.inf, {}
    for _ in range(_TRIES):
        scale(gain)
        errors[gain] = trial.rates(until=name)[name] / rate - 1
        low, high = (gain, high) if errors[gain] < 0 else (low, gain)
        gain = 2 * low if high == torch.inf else high / 2 if low == 0 else (low * high) ** 0.5
        is_near = min(map(abs, errors.values())) <= _AIM or high < 1.001 * low
        if is_near or not 1 / _LARGEST_GAIN <= gain <= _LARGEST_GAIN:
            break
    best = min(errors, key=lambda gain: abs(errors[gain]))
    scale(best if abs(errors[best]) <= _TOLERATED or 0 < low < high < torch.inf else 1.0)


class _Reached(Exception):
    """The layers after this one need not run."""


class _Trial:
    """Runs of a model on one input, with the same random draws each time."""

    def __init__(self, model: nn.Module, x: Any) -> None:
        self.model, self.x, self.paths = model, x, paths_of(model)
        whole = [m for m in self.paths if isinstance(m, Neuron) and m.runs_whole]
        inner = {part for neuron in whole for part in neuron.modules() if part is not neuron}
        self.spiking = [
            neuron
            for neuron in whole
            if neuron not in inner
            and any(getattr(m, "emits_spikes", False) for m in neuron.modules())
        ]
        self.scalable = [
            layer
            for layer in self.paths
            if isinstance(layer, SYNAPTIC_LAYERS + _NORMS)
            and layer.weight is not None
            and layer not in inner
        ]

    @torch.no_grad()
    def rates(self, until: str | None = None) -> dict[str, float]:
        rates = {}

        def note(name: str, _: Tensor, spikes: Tensor) -> None:
            rates[name] = spikes.count_nonzero().item() / max(1, spikes.numel())
            if name == until:
                raise _Reached

        with suppress(_Reached):
            self._run(note)
        return rates

    @torch.enable_grad()
    def sources(self) -> dict[str, list[nn.Module]]:
        """The nearest scalable layers before each neuron: the graph is cut at each, and asked."""
        outputs: list[tuple[nn.Module, Tensor]] = []
        sources = {}

        def cut(layer: nn.Module, _: Any, output: Tensor) -> Tensor:
            outputs.append((layer, output.detach().requires_grad_()))
            return outputs[-1][1].clone()

        def note(name: str, x: Tensor, spikes: Tensor) -> Tensor:
            if x.requires_grad and outputs:
                layers, leaves = zip(*outputs, strict=True)
                grads = torch.autograd.grad(x.sum(), leaves, retain_graph=True, allow_unused=True)
                found = (layer for layer, g in zip(layers, grads, strict=True) if g is not None)
                sources[name] = list(dict.fromkeys(found))
            return spikes.detach()

        with ExitStack() as hooks:
            for layer in self.scalable:
                hooks.enter_context(layer.register_forward_hook(cut))
            self._run(note)
        return sources

    def _run(self, note: Callable[[str, Tensor, Tensor], Tensor | None]) -> None:
        calls = dict.fromkeys(self.spiking, -1)

        def hook(neuron: Any, args: Any, kwargs: Any, spikes: Tensor) -> Tensor | None:
            calls[neuron] += 1
            name = path_of_call(self.paths[neuron], calls[neuron])
            return note(name, next(iter((*args, *kwargs.values()))), spikes)

        with ExitStack() as hooks, probing(next(self.model.parameters(), torch.empty(0))):
            for neuron in self.spiking:
                hooks.enter_context(neuron.register_forward_hook(hook, with_kwargs=True))
            self.model(self.x)
