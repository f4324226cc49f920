"""Checking, once for each layer, that it can be given time folded into the batch.

That is right only for a layer that treats each sample by itself and keeps no state. Most of torch's
layers are known to. Any other one is tried on random input, as a copy, unless it declares
`takes_sequence = False`.
"""

from collections.abc import Callable
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import uses_batch_statistics
from .._torch_utils import can_copy_for_trial, copy_for_trial, is_nearly_equal
from .._user_code import warn_at_user_line
from ..core.call_context import context, probing, set_context

_LIBRARY_PREFIXES = ("torch.", "snntorchlite.")
# Whether these work along the batch depends on their options and on the input's dimensions.
_AXIS_DEPENDENT = (nn.RNNBase, nn.MultiheadAttention, nn.Softmax, nn.LogSoftmax, nn.Softmin)
_REMEDY = (
    "If it needs the time axis, set `takes_sequence = True` on it, and snn.Sequential gives it "
    "[T, batch, ...]"
)

# For each layer, the kinds of input with which it has been checked.
_checked: WeakKeyDictionary[nn.Module, set[tuple[int, bool]]] = WeakKeyDictionary()


def check_foldable(layer: nn.Module, x: Tensor) -> None:
    """Raise or warn if the layer should not get the sequence x as [T · batch, ...]."""
    if not has_values(x) or context.is_probing:
        return
    kind_of_input = x.dim(), len(x) > 1
    if kind_of_input in _checked.get(layer, ()):
        return
    if not (x.is_floating_point() and x.numel() and can_copy_for_trial(layer)):
        return
    if _needs_trial(layer):
        _try_layer(layer, x)
    _checked.setdefault(layer, set()).add(kind_of_input)


def reject_lost_axis(name: str, folded: Tensor, output: Tensor) -> NoReturn:
    raise ValueError(
        f"{name} is given time folded into the batch, and must keep that first axis, but it turns "
        f"{list(folded.shape)} into {list(output.shape)}. {_REMEDY}"
    )


def _needs_trial(layer: nn.Module) -> bool:
    parts = list(layer.modules())
    if getattr(layer, "takes_sequence", None) is False or any(map(uses_batch_statistics, parts)):
        return False
    return any(
        isinstance(part, _AXIS_DEPENDENT) or not type(part).__module__.startswith(_LIBRARY_PREFIXES)
        for part in parts
    )


def _try_layer(layer: nn.Module, x: Tensor) -> None:
    name = type(layer).__name__
    steps, real_batch = x.shape[:2]
    batch = 3 if real_batch == 2 else 2  # so that no size matches T · batch by chance again
    with torch.no_grad(), probing(x), set_context(router=None):
        amplitude = 2 * x.abs().max().nan_to_num(1, 1).clamp(min=1)  # enough to make a neuron fire
        sequence, other = amplitude * torch.rand(2, steps, batch, *x.shape[2:]).to(x)
        other[:, -1] = sequence[:, -1]  # only the last sample is the same in both
        try:
            first, repeated = _call_copy(layer, [sequence, sequence])
            first_again, among_others = _call_copy(layer, [sequence, other])
        except Exception:  # it needs another batch size or range, so the trial can show nothing
            return

    if first.shape[:1] != (steps * batch,):
        reject_lost_axis(name, sequence.flatten(0, 1), first)
    if not is_nearly_equal(first, first_again):  # it draws from a generator of its own
        return
    last_sample = slice(batch - 1, None, batch)
    if not is_nearly_equal(first, repeated):
        if steps > 1:
            warn_at_user_line(
                f"{name} keeps state from one call to the next, as another library's neuron does. "
                "It is given all time steps at once, folded into the batch, so it does not "
                "integrate over time. Replace it by a neuron of this library, such as "
                "snn.LIF.from_decay"
            )
    elif not is_nearly_equal(first[last_sample], among_others[last_sample]):
        warn_at_user_line(
            f"{name} is given time folded into the batch and works along that axis, so it mixes "
            f"samples. {_REMEDY}. A layer over tokens needs batch_first=True. If the mixing is "
            "meant, set `takes_sequence = False`"
        )


def _call_copy(layer: nn.Module, sequences: list[Tensor]) -> list[Tensor]:
    """The outputs of one copy of the layer for each sequence in turn, with equal random draws."""
    copy: Callable[[Tensor], Any] = copy_for_trial(layer)
    outputs = []
    for sequence in sequences:
        with probing(sequence):
            output = copy(sequence.flatten(0, 1).clone())
        outputs.append((output[0] if isinstance(output, tuple) else output).clone())
    return outputs
