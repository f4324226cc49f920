"""A report on how a network fires, and what that would cost."""

import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ._checks import check_count
from ._private_api import convolve
from ._torch_utils import eval_mode
from .backends import backend
from .core.call_context import context, within
from .core.neuron import Neuron
from .core.state_routing import path_of_call, paths_of
from .synapses.filter_bank import FilterBank
from .synapses.weight_access import (
    SYNAPTIC_LAYERS,
    TRANSPOSED_CONVOLUTIONS,
    non_synaptic_weights,
    pruning_mask,
)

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
def activity(model: nn.Module, x: Any, *, samples: int | None = None) -> Activity:
    """Run `model(x)` in `eval()` mode, on the plain loops, and report on its spiking layers.

    Layers are named by their paths, and the second call of one neuron "<path>#2". Operations are
    those of Linear and convolution layers, without pruned weights; a warning names other weights.
    A product of two activations, as in attention, has no weight and is not counted.

    Args:
        model: any module that holds neurons.
        x: its input: [T, batch, ...], or images for a classifier. For a sparse or patch network,
            the `Recording` of a run from rest, which counts as one sample.
        samples: how many are in x, if the shapes do not show it.
    """
    if isinstance(model, _EventNetwork):
        return _of_recording(model, x)
    tally = _Tally(model)
    with ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, SYNAPTIC_LAYERS):
                hook = module.register_forward_hook(tally.count_operations, with_kwargs=True)
                stack.enter_context(hook)
            elif isinstance(module, Neuron) and module.emits_spikes:
                stack.enter_context(module.register_forward_pre_hook(tally.begin_call))
        with backend("reference"), eval_mode(model), within(taps=tally):
            model(x)
    if not tally.counts:
        raise ValueError("the model ran no spiking neuron on this input, so there is no activity")
    if others := non_synaptic_weights(model):
        warnings.warn(
            "these weights are in no Linear or convolution layer, so their operations are not "
            f"counted: {', '.join(others)}",
            stacklevel=3,
        )
    if samples is None:
        samples = len(x) if hasattr(model, "images_at_a_time") else tally.samples_in(x)
    layers = {name: tally.layer(name, check_count("samples", samples)) for name in tally.counts}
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
    def __init__(self, model: nn.Module) -> None:
        self.paths = paths_of(model)
        self.calls: Counter[nn.Module] = Counter()
        # For each layer and size of batch: the spikes [batch, ...], and the number of steps.
        self.counts: dict[str, dict[int, tuple[Tensor, int]]] = {}
        self.accumulates = self.multiplies = 0.0

    def begin_call(self, neuron: nn.Module, _: Any) -> None:
        self.calls[neuron] += not context.is_probing

    def hear(self, neuron: Neuron, _: Any, spikes: Tensor, state: Any) -> None:
        if context.is_probing or not neuron.emits_spikes or neuron not in self.paths:
            return
        paths, calls = self.paths[neuron], self.calls[neuron]
        name = (path_of_call(paths, calls - 1) if calls else paths[-1]) or "neuron"
        fired = (torch.atleast_2d(spikes) != 0).long()
        while any(c.shape[1:] != fired.shape[1:] for c, _ in self.counts.get(name, {}).values()):
            name += "'"  # one module that steps layers of different sizes
        counts, steps = self.counts.setdefault(name, {}).get(len(fired), (0 * fired, 0))
        self.counts[name][len(fired)] = fired + counts, steps + 1

    def samples_in(self, x: Any) -> int:
        """The model may have put the batch second, or folded tokens or heads into it."""
        batch, steps = min(
            (size, n) for own in self.counts.values() for size, (_, n) in own.items()
        )
        if not isinstance(x, Tensor) or x.dim() < 2 or batch in x.shape[:2]:
            return batch
        size = x.shape[1] if len(x) == steps else len(x)
        return size if batch % size == 0 else batch

    def layer(self, name: str, samples: int) -> LayerActivity:
        total: Any = 0
        updates = 0
        for size, (counts, steps) in self.counts[name].items():
            is_folded = size % samples == 0 and len(self.counts[name]) == 1
            rows = samples if is_folded else size
            total, updates = counts.reshape(rows, -1).sum(0) + total, updates + rows * steps
        return _layer(total.cpu().double(), updates)

    def count_operations(self, layer: Any, args: Any, kwargs: Any, output: Tensor) -> None:
        if context.is_probing:
            return
        x = next(iter((*args, *kwargs.values())))
        active, mask = (x != 0).float(), pruning_mask(layer)
        present = (torch.ones_like(layer.weight) if mask is None else mask).float()
        with torch.autocast(x.device.type, enabled=False):
            operations = _weights_used(layer, active, present, output).cpu().double().sum().item()
        if torch.equal(active, x.float()):
            self.accumulates += operations
        else:
            self.multiplies += operations


def _weights_used(layer: Any, active: Tensor, present: Tensor, output: Tensor) -> Tensor:
    """With every weight at one, a layer counts the weights that it uses."""
    if isinstance(layer, nn.Linear):
        return active.reshape(-1, active.shape[-1]).sum(0) * present.sum(0)
    if isinstance(layer, FilterBank):
        return FilterBank(present, layer.padding)(active)
    if not isinstance(layer, TRANSPOSED_CONVOLUTIONS):
        return convolve(layer, active, present)
    axes = len(layer.kernel_size)
    transpose = getattr(nn.functional, f"conv_transpose{axes}d")
    whole = transpose(active, present, None, layer.stride, 0, 0, layer.groups, layer.dilation)
    kept: Any = zip(layer.padding, output.shape[-axes:], strict=True)
    return whole[(..., *(slice(start, start + size) for start, size in kept))]
