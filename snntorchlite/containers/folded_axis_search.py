"""Finding the axis on which an ANN has its batch when it reaches each ReLU.

`snn.spiking` folds time into that batch, and each neuron has to find it again. It is usually the
first axis, but `nn.GRU` and `nn.Transformer` put their sequence before it. The sizes mostly show
which axis it is. Where they do not, a copy of the network runs on batches of two rows, and the
batch is on the axis whose halves each depend on one row alone.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import has_values
from .._private_api import forward_pre_hooks, map_tensors, tensors_in, uses_batch_statistics
from .._torch_utils import can_copy_for_trial, copy_for_trial, is_nearly_equal
from .._user_code import warn_at_user_line
from ..core.call_context import context, probing, set_context

_FOUND_AXIS = "_folded_axis"  # the attribute in which a neuron keeps the result of the trial
_OUTPUT = ""  # stands in place of a neuron's path
# Of three random rows, the second batch changes the second row, and the third batch the first.
_TRIAL_BATCHES = ((0, 1), (0, 2), (2, 1))


def choose_folded_axis(neuron: nn.Module, x: Tensor, rows: int) -> int:
    """The axis of the neuron's input x that holds these `rows`, which are steps times samples."""
    matches = [axis for axis, size in enumerate(x.shape) if size == rows]
    if matches == [0] or (matches[:1] == [0] and x.dim() >= 4):  # channels may match by chance
        return 0
    if len(matches) == 1 and x.shape[0] % max(1, rows):
        return matches[0]
    if context.find_folded_axes is not None:
        context.find_folded_axes()
    is_a_guess = len(matches) > 1 and x.dim() > 2 and _FOUND_AXIS not in neuron.__dict__
    if is_a_guess and rows > 1 and has_values(x) and not context.is_probing:
        warn_at_user_line(
            f"snn.spiking folds time into the batch, but several axes of a neuron's input "
            f"{list(x.shape)} have that size, and it takes the first. If the network has its "
            "sequence first there, use another batch size"
        )
    axis: int = neuron.__dict__.get(_FOUND_AXIS, matches[0] if matches else 0)
    return axis if axis < x.dim() else 0


def find_folded_axes(
    net: nn.Module, method: Callable[..., Any], arguments: Any, sequences: list[Tensor]
) -> bool:
    """Tell each neuron its axis, and warn of any that has none. False if it must be tried later.

    `arguments` are the positional and keyword arguments of a call of the ANN's `method`, and
    `sequences` are the tensors among them that have the axes [T, batch, ...].
    """
    if not (can_copy_for_trial(net) and sequences[0].numel()):
        return False
    if any(map(uses_batch_statistics, net.modules())):
        return True
    with (
        torch.no_grad(),
        probing(sequences[0]),
        set_context(router=None, folded_shape=(2, 1), find_folded_axes=None),
    ):
        try:
            runs = _record_trials(net, method, arguments, sequences)
        except Exception:  # it needs another batch size or range, so the trial can show nothing
            return True

    for path in runs[0]:
        calls = zip(*(run[path] for run in runs), strict=False)
        axes = {_find_batch_axis(*values) for values in calls}
        if path == _OUTPUT:
            if axes - {0}:
                _warn("its output does not have the batch on its first axis, or mixes samples")
        elif len(axes) > 1 or None in axes:
            _warn(f"the input of {path} mixes samples, or has its batch on no single axis")
            break
        else:
            setattr(net.get_submodule(path), _FOUND_AXIS, axes.pop())
    return True


def is_in_place_of_a_layer(module: nn.Module) -> bool:
    """True for a neuron or a dropout that `snn.spiking` has put into a network."""
    return any(getattr(hook, "unfolds_time", False) for hook in forward_pre_hooks(module))


def _record_trials(
    net: nn.Module, method: Callable[..., Any], arguments: Any, sequences: list[Tensor]
) -> list[dict[str, list[Tensor]]]:
    """For each trial batch, the inputs of each neuron's calls, and the network's outputs."""
    runs: list[dict[str, list[Tensor]]] = []

    def record_and_pass_on(path: str, x: Tensor) -> Tensor:
        runs[-1][path].append(x.clone())
        return x

    copy = copy_for_trial(net)
    for parameter in copy.parameters():
        if parameter.dim() > 1 and not parameter.any():  # it would hide what depends on what
            parameter.uniform_(-0.1, 0.1)
    for path, module in net.named_modules():
        if is_in_place_of_a_layer(module):
            vars(copy.get_submodule(path))["forward"] = partial(record_and_pass_on, path)
    rows_by_id = {id(x): _draw_rows(x) for x in sequences}

    def take_rows(chosen: tuple[int, int], x: Tensor) -> Tensor:
        return rows_by_id[id(x)][list(chosen)] if id(x) in rows_by_id else x

    for chosen in _TRIAL_BATCHES:
        runs.append(defaultdict(list))
        args, kwargs = map_tensors(partial(take_rows, chosen), arguments)
        with probing(sequences[0]):
            output = method(copy, *args, **kwargs)
        runs[-1][_OUTPUT] = [y for y in tensors_in(output) if y.dim()]
    return runs


def _draw_rows(sequence: Tensor) -> Tensor:
    """Three samples of one step. Indices are 0 or 1, which any embedding takes."""
    rows = torch.rand(3, *sequence.shape[2:])
    return (rows if sequence.is_floating_point() else rows.round()).to(sequence)


def _find_batch_axis(base: Tensor, second_changed: Tensor, first_changed: Tensor) -> int | None:
    if not base.shape == second_changed.shape == first_changed.shape:
        return None
    for axis, size in enumerate(base.shape):
        if size == 0 or size % 2:
            continue
        first_half, second_half = base.chunk(2, axis)
        if is_nearly_equal(first_half, second_changed.chunk(2, axis)[0]) and is_nearly_equal(
            second_half, first_changed.chunk(2, axis)[1]
        ):
            return axis
    return None


def _warn(problem: str) -> None:
    warn_at_user_line(
        f"snn.spiking folds time into the network's batch, but {problem}. Time steps are then "
        "confused with positions or samples. Make the network take and return its batch first, and "
        "give each layout an nn.ReLU of its own; or write its `forward` over [T, batch, ...]"
    )
