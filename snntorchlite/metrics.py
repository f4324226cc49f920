"""A report on how a network fires, and what that would cost."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ._modes import evaluating
from ._torch_internals import convolve
from .backends import backend
from .neurons.base import Neuron, State
from .synapses.filters import FilterBank
from .synapses.weighted import SYNAPTIC_LAYERS

# A 32-bit floating-point sum, and a product and a sum, at 45 nm (Horowitz, ISSCC 2014).
_ACCUMULATE_PJ, _MULTIPLY_ACCUMULATE_PJ = 0.9, 4.6
_SATURATED_RATE = 0.9


@runtime_checkable
class _EventNetwork(Protocol):
    """A network whose runs give a `Recording`."""

    def fan_outs(self) -> dict[str, Tensor]: ...


class LayerActivity(NamedTuple):
    neurons: int
    rate: float
    """Spikes per neuron and step."""
    silent_neurons: float
    """The share of the neurons that fired for no sample."""


@dataclass(frozen=True)
class Activity:
    """What `activity` returns. Operations and energy are per sample. Print it for a table."""

    layers: dict[str, LayerActivity]
    synaptic_operations: float
    """Weights added because a spike arrived."""
    multiply_accumulates: float
    """Weights multiplied by an input that is neither zero nor a spike."""

    @property
    def silent(self) -> list[str]:
        """The layers that never fired."""
        return [name for name, layer in self.layers.items() if layer.rate == 0]

    @property
    def saturated(self) -> list[str]:
        """The layers that fired in over 90% of their steps."""
        return [name for name, layer in self.layers.items() if layer.rate > _SATURATED_RATE]

    @property
    def energy(self) -> float:
        """pJ, at 0.9 for a synaptic operation and 4.6 for a multiply-accumulate.

        Those are Horowitz's figures for float32 at 45 nm. Memory traffic and the neurons' own
        updates are left out, so this compares networks; it does not predict a chip's power.
        """
        return (
            _ACCUMULATE_PJ * self.synaptic_operations
            + _MULTIPLY_ACCUMULATE_PJ * self.multiply_accumulates
        )

    def __str__(self) -> str:
        width = max(map(len, ["layer", *self.layers]))
        lines = [f"{'layer':<{width}}  {'neurons':>9}  spikes/step  never fired"]
        for name, (neurons, rate, silent) in self.layers.items():
            flag = "  SILENT" * (name in self.silent) + "  SATURATED" * (name in self.saturated)
            lines.append(f"{name:<{width}}  {neurons:>9,}  {rate:>11.4f}  {silent:>11.1%}{flag}")
        lines.append(
            f"Per sample: {self.synaptic_operations:,.0f} synaptic operations and "
            f"{self.multiply_accumulates:,.0f} multiply-accumulates: {self.energy / 1e6:.3g} µJ at "
            f"{_ACCUMULATE_PJ} and {_MULTIPLY_ACCUMULATE_PJ} pJ each (arithmetic alone, 45 nm)"
        )
        return "\n".join(lines)


@torch.no_grad()
def activity(model: nn.Module, x: Any) -> Activity:
    """Run `model(x)` in `eval()` mode, on the plain loops, and report on its spiking layers.

    Args:
        model: any module that holds neurons.
        x: its input: [T, batch, ...], or images for a classifier. For a sparse or patch network,
            the `Recording` of a run from rest, which counts as one sample.
    """
    if isinstance(model, _EventNetwork):
        return _of_recording(model, x)
    tally = _Tally()
    with ExitStack() as stack:
        for name, module in model.named_modules():
            if isinstance(module, SYNAPTIC_LAYERS):
                stack.callback(module.register_forward_hook(tally.count_operations).remove)
            elif isinstance(module, Neuron) and module.emits_spikes:
                stack.enter_context(_watched(module, partial(tally.count_spikes, name or "neuron")))
        with backend("reference"), evaluating(model):
            model(x)
    if not tally.counts:
        raise ValueError("the model ran no spiking neuron on this input, so there is no activity")
    samples = len(x) if hasattr(model, "predict") else tally.batch
    layers = {name: _layer(counts, tally.updates[name]) for name, counts in tally.counts.items()}
    return Activity(layers, tally.accumulates / samples, tally.multiplies / samples)


def _layer(counts: Tensor, updates: int) -> LayerActivity:
    return LayerActivity(
        counts.numel(), counts.mean().item() / updates, (counts == 0).double().mean().item()
    )


def _of_recording(model: Any, recording: Any) -> Activity:
    if not hasattr(recording, "neurons"):
        raise TypeError(f"for a {type(model).__name__}, pass the result of its run()")
    fan_outs = {name: values.cpu() for name, values in model.fan_outs().items()}
    sizes, steps = (
        [len(values) for values in fan_outs.values()],
        max(1, int(recording.state["clock"])),
    )
    counts = recording.neurons.cpu().bincount(minlength=sum(sizes)).double()
    layers = {
        name: _layer(own, steps) for name, own in zip(fan_outs, counts.split(sizes), strict=True)
    }
    return Activity(layers, (counts * torch.cat(list(fan_outs.values()))).sum().item(), 0.0)


class _Tally:
    def __init__(self) -> None:
        self.counts: dict[str, Tensor] = {}
        self.updates: dict[str, int] = {}
        self.batch = 1
        self.accumulates = self.multiplies = 0.0

    def count_spikes(self, name: str, spikes: Tensor) -> None:
        spikes = torch.atleast_2d(spikes)
        counts = (spikes != 0).sum(0, dtype=torch.float64)
        while name in self.counts and self.counts[name].shape != counts.shape:
            name += "'"  # one module that serves layers of different sizes
        self.counts[name] = counts + self.counts.get(name, 0)
        self.updates[name] = self.updates.get(name, 0) + len(spikes)
        self.batch = len(spikes)

    def count_operations(self, layer: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        active = (inputs[0] != 0).to(layer.weight.dtype)
        if isinstance(layer, nn.Linear):
            operations = active.double().sum().item() * layer.out_features
        elif isinstance(layer, FilterBank):
            operations = FilterBank(torch.ones_like(layer.weight))(active).double().sum().item()
        else:  # with every weight at one, a convolution counts the weights that it uses
            ones = torch.ones_like(layer.weight)
            operations = convolve(layer, active, ones).double().sum().item()
        if torch.equal(active, inputs[0].to(active.dtype)):
            self.accumulates += operations
        else:
            self.multiplies += operations


@contextmanager
def _watched(neuron: Neuron, watch: Any) -> Iterator[None]:
    original, own = neuron.step, vars(neuron).get("step")

    def step(x: Tensor, state: State) -> tuple[Tensor, State]:
        spikes, state = original(x, state)
        watch(spikes)
        return spikes, state

    vars(neuron)["step"] = step
    try:
        yield
    finally:
        del vars(neuron)["step"]
        if own is not None:
            vars(neuron)["step"] = own
