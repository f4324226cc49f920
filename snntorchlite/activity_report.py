"""`snn.activity`: a report on how a network fires, and on the energy that this would take."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ._checks import check_count
from ._eager_execution import without_compilation
from ._private_api import convolve
from ._torch_utils import eval_mode
from .backends import backend
from .core.call_context import context, set_context
from .core.call_observer import CallNames, watch_calls
from .core.neuron import Neuron
from .synapses.filter_bank import FilterBank
from .synapses.weight_access import (
    SYNAPTIC_LAYERS,
    TRANSPOSED_CONVOLUTIONS,
    non_synaptic_weights,
)

# The energy of one float32 operation at 45 nm (Horowitz, ISSCC 2014).
_ACCUMULATE_PJ = 0.9
_MULTIPLY_ACCUMULATE_PJ = 4.6
_SATURATED_RATE = 0.9
_NORMS = (
    nn.BatchNorm1d,
    nn.BatchNorm2d,
    nn.BatchNorm3d,
    nn.SyncBatchNorm,
    nn.InstanceNorm1d,
    nn.InstanceNorm2d,
    nn.InstanceNorm3d,
)


@runtime_checkable
class _EventNetwork(Protocol):
    """A network whose runs give a `Recording`."""

    def fan_outs(self) -> dict[str, Tensor]: ...


class LayerActivity(NamedTuple):
    neurons: int
    rate: float
    """Spikes per neuron and step."""
    silent_neurons: float
    """The fraction of the neurons that fired for no sample."""


@dataclass(frozen=True)
class Activity:
    """The result of `activity`, with each layer's firing rate and the operations per sample.

    Print it for a table. `layers` has, for each spiking layer, its number of `neurons`, its `rate`
    in spikes per neuron and step, and the fraction of `silent_neurons`.
    """

    layers: dict[str, LayerActivity]
    synaptic_operations: float
    """Non-zero weights added or subtracted because a spike of +1 or −1 arrived."""
    multiply_accumulates: float
    """Non-zero weights multiplied by a non-zero value of an input that is not all spikes."""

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
        """An estimate of the energy per sample, in pJ.

        It counts 0.9 pJ for a synaptic operation and 4.6 pJ for a multiply-accumulate, which are
        Horowitz's figures for float32 at 45 nm. Memory traffic and the neurons' own updates are
        left out, so this compares networks; it does not predict a chip's power.
        """
        return (
            _ACCUMULATE_PJ * self.synaptic_operations
            + _MULTIPLY_ACCUMULATE_PJ * self.multiply_accumulates
        )

    def __str__(self) -> str:
        width = max(map(len, ["layer", *self.layers]))
        lines = [f"{'layer':<{width}}  {'neurons':>9}  spikes/step  never fired"]
        for name, (neurons, rate, silent) in self.layers.items():
            flag = ""
            if name in self.silent:
                flag = "  SILENT"
            elif name in self.saturated:
                flag = "  SATURATED"
            lines.append(f"{name:<{width}}  {neurons:>9,}  {rate:>11.4f}  {silent:>11.1%}{flag}")
        lines.append(
            f"Per sample: {self.synaptic_operations:,.0f} synaptic operations and "
            f"{self.multiply_accumulates:,.0f} multiply-accumulates: {self.energy / 1e6:.3g} µJ at "
            f"{_ACCUMULATE_PJ} and {_MULTIPLY_ACCUMULATE_PJ} pJ each (arithmetic alone, 45 nm)"
        )
        return "\n".join(lines)


@torch.no_grad()
def activity(model: nn.Module, x: Any, *, samples: int | None = None) -> Activity:
    """Measure a model's firing rates, and count its synaptic operations.

    It runs `model(x)` in `eval()` mode, on the reference loop. Layers are named by their paths, and
    the second call of one neuron is named "<path>#2".

    The operations are NeuroBench's effective operations, in which a non-zero input meets a non-zero
    weight of a Linear or convolution layer. They count as synaptic operations (accumulates) where
    that step of that sample holds only 0, 1 and −1. Otherwise, as after average pooling, they count
    as multiply-accumulates. A warning names any weights in other layers. A product of two
    activations, as in attention, has no weight and is not counted.

    A batch norm that is in training mode, and whose running statistics were never updated, uses the
    statistics of x, as it does in `initialize`. The model is not changed.

    Args:
        model: any module that contains neurons.
        x: its input, which is [T, batch, ...], or images for a classifier. For a sparse or patch
            network, pass the `Recording` of a run from the initial state, which counts as one
            sample.
        samples: the number of samples in x, if the shapes do not show it.

    Example:
        >>> net = snn.Sequential(nn.Linear(3, 5), snn.LIF())
        >>> x = torch.tensor([[[1, -1, 0]], [[0.5, 0, 0]]])  # two spikes, and then one real value
        >>> report = snn.activity(net, x)
        >>> report.synaptic_operations, report.multiply_accumulates  # each input meets 5 weights
        (10.0, 5.0)
    """
    if isinstance(model, _EventNetwork):
        return _activity_of_recording(model, x)
    norms = _norms_with_running_statistics(model)
    untrained_norms = [norm for norm in norms if norm.training and _was_never_updated(norm)]
    spikes, operations = _count(model, x, untrained_norms)
    if not spikes.counts:
        raise ValueError(
            "the model ran no spiking neuron on this input, so there is no activity; pass a model "
            "that contains neurons, such as snn.LIF"
        )
    uncounted = non_synaptic_weights(model)
    if uncounted:
        warnings.warn(
            "these weights are in no Linear or convolution layer, so their operations are not "
            f"counted: {', '.join(uncounted)}",
            stacklevel=3,
        )
    if samples is None:
        is_image_classifier = hasattr(model, "images_at_a_time")
        samples = len(x) if is_image_classifier else spikes.guess_samples(x)
    check_count("samples", samples)
    layers = {name: spikes.summarise(name, samples) for name in spikes.counts}
    report = Activity(layers, operations.accumulates / samples, operations.multiplies / samples)
    if report.silent and len(untrained_norms) < len(norms):
        _warn_if_silenced_by_norms(model, x, norms, report.silent)
    return report


def _count(
    model: nn.Module, x: Any, norms: list[Any]
) -> tuple["_SpikeCounter", "_OperationCounter"]:
    """Run the model once in `eval()` mode, except that these norms use their input's statistics."""
    spikes, operations = _SpikeCounter(model), _OperationCounter()
    spiking_layers = [m for m in model.modules() if isinstance(m, Neuron) and m.emits_spikes]
    synaptic_layers = [m for m in model.modules() if isinstance(m, SYNAPTIC_LAYERS)]
    with (
        watch_calls(spiking_layers, before=spikes.start_call),
        watch_calls(synaptic_layers, after=operations.add),
        set_context(step_listener=spikes),
        backend("reference"),  # a fused kernel would hide the single steps
        eval_mode(model),
        _batch_statistics(norms),
        without_compilation(model),
    ):
        model(x)
    return spikes, operations


def _norms_with_running_statistics(model: nn.Module) -> list[Any]:
    norms = [m for m in model.modules() if isinstance(m, _NORMS) and m.running_mean is not None]
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        # In training mode, these would wait for the other processes.
        return [norm for norm in norms if not isinstance(norm, nn.SyncBatchNorm)]
    return norms


def _was_never_updated(norm: Any) -> bool:
    """`num_batches_tracked` cannot tell, since it is also 0 in many pretrained networks."""
    return bool((norm.running_mean == 0).all() and (norm.running_var == 1).all())


@contextmanager
def _batch_statistics(norms: list[Any]) -> Iterator[None]:
    """Inside `eval_mode`, run these norms in training mode, on copies of their buffers."""

    def choose_mode(norm: nn.Module, args: Any, kwargs: Any) -> None:
        x = next(iter((*args, *kwargs.values())))
        norm.training = x.numel() > x.shape[1]  # one value for each channel has no statistics

    buffers = [(norm, *item) for norm in norms for item in norm.named_buffers(recurse=False)]
    try:
        for norm, name, buffer in buffers:
            setattr(norm, name, buffer.clone())
        with watch_calls(norms, arguments=choose_mode):
            yield
    finally:
        for norm, name, buffer in buffers:
            setattr(norm, name, buffer)
        for norm in norms:
            norm.training = False


def _warn_if_silenced_by_norms(
    model: nn.Module, x: Any, norms: list[Any], silent: list[str]
) -> None:
    spikes, _ = _count(model, x, norms)
    firing = [name for name in silent if spikes.has_fired(name)]
    if firing:
        warnings.warn(
            "these layers are silent with the running statistics of batch norm, but fire with "
            f"those of this input, as in training: {', '.join(firing)}; update the running "
            "statistics with torch.optim.swa_utils.update_bn([x], model)",
            stacklevel=4,
        )


def _layer_activity(counts: Tensor, updates: int) -> LayerActivity:
    """From each neuron's number of spikes in that many updates, which are steps times samples."""
    silent_fraction = (counts == 0).double().mean().item()
    return LayerActivity(counts.numel(), counts.mean().item() / updates, silent_fraction)


def _activity_of_recording(model: Any, recording: Any) -> Activity:
    if not hasattr(recording, "neurons"):
        raise TypeError(f"for a {type(model).__name__}, pass the result of its run()")
    fan_outs = {name: values.cpu() for name, values in model.fan_outs().items()}
    sizes = [len(values) for values in fan_outs.values()]
    steps = max(1, int(recording.state["clock"]))
    counts = recording.neurons.cpu().bincount(minlength=sum(sizes)).double()
    layers = {
        name: _layer_activity(layer_counts, steps)
        for name, layer_counts in zip(fan_outs, counts.split(sizes), strict=True)
    }
    synaptic_operations = (counts * torch.cat(list(fan_outs.values()))).sum().item()
    return Activity(layers, synaptic_operations, 0.0)


class _Count(NamedTuple):
    spikes: Tensor  # [batch, ...], summed over the steps
    steps: int


class _SpikeCounter:
    """Counts the spikes in every `step` of the model's neurons."""

    def __init__(self, model: nn.Module) -> None:
        self._calls = CallNames(model)
        # By the layer's name, and then by batch size: a model may split its batch into groups.
        self.counts: dict[str, dict[int, _Count]] = {}

    def start_call(self, neuron: nn.Module) -> None:
        self._calls.start_call(neuron)

    def after_step(self, neuron: Neuron, output: Tensor, state: Any) -> None:
        if context.is_probing or not neuron.emits_spikes or neuron not in self._calls.paths:
            return
        fired = (torch.atleast_2d(output) != 0).long()
        name = self._calls.latest_call(neuron) or "neuron"
        while self._has_other_shape(name, fired):  # one module steps layers of different sizes
            name += "'"
        by_batch = self.counts.setdefault(name, {})
        before = by_batch.get(len(fired), _Count(torch.zeros_like(fired), 0))
        by_batch[len(fired)] = _Count(before.spikes + fired, before.steps + 1)

    def _has_other_shape(self, name: str, fired: Tensor) -> bool:
        counts = self.counts.get(name, {}).values()
        return any(count.spikes.shape[1:] != fired.shape[1:] for count in counts)

    def has_fired(self, name: str) -> bool:
        return any(count.spikes.any() for count in self.counts.get(name, {}).values())

    def guess_samples(self, x: Any) -> int:
        """The model may take its batch first or second, or fold tokens or heads into it."""
        batch, steps = min(
            (size, count.steps)
            for by_batch in self.counts.values()
            for size, count in by_batch.items()
        )
        if not isinstance(x, Tensor) or x.dim() < 2:
            return batch
        input_batch = x.shape[1] if len(x) == steps else len(x)
        return input_batch if batch % input_batch == 0 else batch

    def summarise(self, name: str, samples: int) -> LayerActivity:
        by_batch = self.counts[name]
        total: Any = 0
        updates = 0
        for batch, (spikes, steps) in by_batch.items():
            # What the model has folded into the batch, such as tokens, counts as more neurons.
            is_folded = batch % samples == 0 and len(by_batch) == 1
            rows = samples if is_folded else batch
            total = total + spikes.reshape(rows, -1).sum(0)
            updates += rows * steps
        return _layer_activity(total.cpu().double(), updates)


class _OperationCounter:
    """Counts the weights that each call of a synaptic layer uses."""

    def __init__(self) -> None:
        self.accumulates = 0.0
        self.multiplies = 0.0

    def add(self, layer: Any, x: Tensor, output: Tensor) -> None:
        # Each vector or image is judged alone, so that the rest of the batch has no effect on it.
        inputs = x.reshape(-1, *x.shape[-_input_dims(layer) :])
        active = inputs != 0
        is_graded = (active & (inputs.float().abs() != 1)).flatten(1).any(1)
        present = layer.weight != 0
        if not is_graded.all():
            self.accumulates += _weights_used(layer, active[~is_graded], present, output)
        if is_graded.any():
            self.multiplies += _weights_used(layer, active[is_graded], present, output)


def _input_dims(layer: Any) -> int:
    """The number of axes of the layer's input for one step of one sample."""
    if isinstance(layer, nn.Linear):
        return 1
    return 2 if isinstance(layer, FilterBank) else 1 + len(layer.kernel_size)


def _weights_used(layer: Any, active: Tensor, present: Tensor, output: Tensor) -> float:
    """The number of times that an `active` input [rows, ...] meets a `present` weight."""
    # float32 cannot count past 2²⁴, and some GPUs have no float64.
    counts = active.sum(0, keepdim=True).cpu().double()
    if isinstance(layer, nn.Linear):
        return (counts * present.sum(0).cpu()).sum().item()
    return _convolve(layer, counts, present.cpu().double(), output).sum().item()


def _convolve(layer: Any, active: Tensor, present: Tensor, output: Tensor) -> Tensor:
    """With counts for its input and 1 for each weight, a layer's output counts its operations."""
    if isinstance(layer, FilterBank):
        return FilterBank(present, layer.padding)(active)
    if not isinstance(layer, TRANSPOSED_CONVOLUTIONS):
        return convolve(layer, active, present)
    dims = len(layer.kernel_size)
    transpose = getattr(nn.functional, f"conv_transpose{dims}d")
    uncropped = transpose(
        active, present, stride=layer.stride, groups=layer.groups, dilation=layer.dilation
    )
    starts_and_sizes: Any = zip(layer.padding, output.shape[-dims:], strict=True)
    crop = [slice(start, start + size) for start, size in starts_and_sizes]
    return uncropped[(..., *crop)]
