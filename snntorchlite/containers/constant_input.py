"""Input that is one step, expanded over time, passes the first layers once, unnoticed."""

from typing import Any

from torch import Tensor, nn

from .._checks import has_values
from .._private_api import has_hooks, in_forward_mode_ad, in_func_transform
from ..synapses.event_linear import EventLinear
from ..synapses.scale_and_rearrange import Scale
from .across_time import across_time

_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)
_SAME_AT_EVERY_STEP = (
    *(nn.Linear, EventLinear, nn.Conv1d, nn.Conv2d, *_NORMS),
    *(nn.MaxPool2d, nn.AvgPool2d, nn.Flatten, nn.Identity, Scale),
)


def held_step(x: Tensor) -> Tensor | None:
    """x[:1], if it stands for all steps. A recorded graph must serve other input too."""
    if not has_values(x) or x.dim() == 0 or len(x) < 2 or x.stride(0):
        return None
    # A gradient or a tangent has to be told apart by step.
    return None if x.requires_grad or in_func_transform() or in_forward_mode_ad() else x[:1]


def passed_once(layer: nn.Module, held: Tensor, steps: int) -> Tensor | None:
    """The layer's output for one step that stands for `steps`; None if that could be noticed."""
    if type(layer) not in _SAME_AT_EVERY_STEP or has_hooks(layer) or "forward" in vars(layer):
        return None
    if not isinstance(layer, _NORMS) or held.dim() < 3:
        return across_time(layer, held)
    count = held.numel() // max(1, held.shape[2])
    if count < 2:  # batch norm would refuse
        return None
    if not (layer.training and layer.track_running_stats and layer.running_var is not None):
        return across_time(layer, held)
    before = layer.running_var.clone()
    output = across_time(layer, held)
    _correct_variance(layer, before, count, count * steps)
    return output


def _correct_variance(norm: Any, before: Tensor, seen: int, meant: int) -> None:
    """The running variance is unbiased by n / (n − 1), for which n has to count every step."""
    share = 1 / norm.num_batches_tracked if norm.momentum is None else norm.momentum
    kept = (1 - share) * before
    factor = meant / (meant - 1) * (seen - 1) / seen
    norm.running_var.data.sub_(kept).mul_(factor).add_(kept)
