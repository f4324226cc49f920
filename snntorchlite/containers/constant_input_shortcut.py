"""Input that is constant over time passes through the first layers once, and not T times."""

from typing import Any

from torch import Tensor, nn

from .._modification_checks import is_unmodified
from .._private_api import in_forward_mode_ad, in_func_transform
from ..synapses.event_linear import EventLinear
from ..synapses.scale_and_rearrange import Scale
from ..synapses.stand_ins import find_stand_in
from .across_time import across_time

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
# Given the same input at every step, these give the same output at every step.
_DETERMINISTIC_LAYERS = {
    nn.Linear,
    EventLinear,
    nn.Conv1d,
    nn.Conv2d,
    nn.MaxPool2d,
    nn.AvgPool2d,
    nn.Flatten,
    nn.Identity,
    Scale,
    *_BATCH_NORMS,
}


def is_constant_over_time(x: Tensor) -> bool:
    """True if x is one step that has been expanded over time, and that step may serve for all."""
    if x.dim() == 0 or len(x) < 2 or x.stride(0) != 0:
        return False
    # The input's gradient, or its tangent, differs from step to step.
    return not (x.requires_grad or in_func_transform() or in_forward_mode_ad())


def apply_once(layer: nn.Module, first: Tensor, steps: int) -> Tensor | None:
    """The layer's output for `first` [1, batch, ...], which stands for that many equal steps.

    Returns None if running only one step could be noticed.
    """
    if not is_unmodified(layer, _DETERMINISTIC_LAYERS):
        return None
    if isinstance(layer, _BATCH_NORMS) and first.dim() >= 3:
        return _normalise_once(layer, first, steps)
    return _apply(layer, first)


def repeat_over_time(first: Tensor, steps: int) -> Tensor:
    """Expand [1, batch, ...] over time. If it is channels-last, so is the gradient that it gets."""
    if first.dim() == 5 and not first.is_contiguous():
        return first.permute(0, 1, 3, 4, 2).expand(steps, -1, -1, -1, -1).permute(0, 1, 4, 2, 3)
    return first.expand(steps, *first.shape[1:])


def _apply(layer: nn.Module, x: Tensor) -> Tensor:
    return across_time(find_stand_in(layer, x) or layer, x)


def _normalise_once(norm: Any, first: Tensor, steps: int) -> Tensor | None:
    values_per_channel = first.numel() // max(1, first.shape[2])
    if values_per_channel < 2:  # batch norm would raise an error
        return None
    if not (norm.training and norm.track_running_stats and norm.running_var is not None):
        return _apply(norm, first)
    old_variance = norm.running_var.clone()
    output = _apply(norm, first)

    # The running variance is unbiased by a factor n / (n − 1), in which n must count every step.
    seen, total = values_per_channel, values_per_channel * steps
    correction = total / (total - 1) * (seen - 1) / seen
    momentum = 1 / norm.num_batches_tracked if norm.momentum is None else norm.momentum
    old_part = (1 - momentum) * old_variance
    norm.running_var.data.sub_(old_part).mul_(correction).add_(old_part)
    return output
