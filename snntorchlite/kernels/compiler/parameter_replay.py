"""Repeats the calls that a step makes on its module's parameters, without running the step.

Normally the tracer makes these calls, and their results are the kernel's operands. Under
`torch.compile`, and for a kernel that is reused, the tracer runs only once, so they are replayed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...backends import Unfusable
from .step_tracer import LoggedCall, ParameterLog, Source


class _Slot(NamedTuple):
    """Stands for a tensor. The module's tensors are numbered first, then the calls' results."""

    number: int


class _Noise(NamedTuple):
    """A call such as `randn_like`, without its first argument."""

    func: Callable[..., Tensor]
    dtype: torch.dtype
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class ParameterCalls(NamedTuple):
    tensor_paths: list[str]  # where the module keeps the tensors that the calls start from
    calls: list[tuple[Any, Any, Any]]  # (func, args, kwargs), with a slot for each tensor
    sources: list[_Slot | _Noise]  # for each of the tape's leaves after the state

    def compute_operands(self, x: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Compute the operands from the `tensors` at `tensor_paths`, and noise for x [T, ...]."""
        values = list(tensors)

        def fill_slots(nested: Any) -> Any:
            return (
                _map_nested(_Slot, lambda slot: values[slot.number], nested) if nested else nested
            )

        for func, args, kwargs in self.calls:
            values.append(func(*fill_slots(args), **fill_slots(kwargs)))
        operands = []
        for source in self.sources:
            if isinstance(source, _Slot):
                operands.append(values[source.number])
            else:
                template = x.new_empty(x.shape, dtype=source.dtype)
                operands.append(source.func(template, *source.args, **source.kwargs))
        return operands


def extract_parameter_calls(
    module: nn.Module, log: ParameterLog, sources: Sequence[Source]
) -> ParameterCalls:
    """Pick the logged calls that lead from the module's tensors to the `sources` of a trace.

    Raises `Unfusable` if repeating those calls would not be enough.
    """
    if log.obstacle:
        raise Unfusable(f"its step {log.obstacle}")

    # Go back from the sources. What is still needed at the end must belong to the module.
    needed_ids = {id(source) for source in sources if isinstance(source, Tensor)}
    calls: list[LoggedCall] = []
    for call in reversed(log.calls):
        argument_ids = {id(tensor) for tensor in _find_tensors((call.args, call.kwargs))}
        # A call such as `.to()` may return its own argument, and then it computes nothing.
        if id(call.result) in needed_ids and id(call.result) not in argument_ids:
            needed_ids.remove(id(call.result))
            needed_ids |= argument_ids
            calls.insert(0, call)
    paths = {}
    for path, tensor in _named_tensors(module).items():
        if id(tensor) in needed_ids:
            paths[id(tensor)] = path
    # The paths are later joined with spaces, so they must not contain any.
    if needed_ids - paths.keys() or any(" " in path for path in paths.values()):
        raise Unfusable(
            "its step uses a tensor that the module does not hold (make it a parameter or a buffer)"
        )

    tensor_ids = [*paths, *(id(call.result) for call in calls)]
    slots = {tensor_id: _Slot(number) for number, tensor_id in enumerate(tensor_ids)}

    def to_slots(nested: Any) -> Any:
        return _map_nested(Tensor, lambda tensor: slots[id(tensor)], nested)

    return ParameterCalls(
        list(paths.values()),
        [(call.func, to_slots(call.args), to_slots(call.kwargs)) for call in calls],
        [to_slots(s) if isinstance(s, Tensor) else _describe_noise(s) for s in sources],
    )


def _named_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters, buffers and plain tensor attributes of a module and its children."""
    tensors: dict[str, Tensor] = dict(module.named_parameters())
    tensors.update(module.named_buffers())
    for path, child in module.named_modules():
        for name, value in vars(child).items():
            if isinstance(value, Tensor):
                tensors[f"{path}.{name}".lstrip(".")] = value
    return tensors


def _describe_noise(draw: Any) -> _Noise:
    """Convert the tracer's `partial`, which draws one step's noise, to a call for any shape."""
    name = draw.func.__name__
    if not name.endswith("_like") or _find_tensors((draw.args[1:], draw.keywords)):
        raise Unfusable(
            f"its step draws noise with `{name}` (use a `_like` form, such as torch.randn_like)"
        )
    return _Noise(draw.func, draw.args[0].dtype, draw.args[1:], draw.keywords)


def _map_nested(item_type: type, function: Callable[[Any], Any], nested: Any) -> Any:
    """Apply `function` to every `item_type` in nested lists, tuples and dicts."""
    if isinstance(nested, item_type):
        return function(nested)
    if type(nested) is dict:
        return {key: _map_nested(item_type, function, item) for key, item in nested.items()}
    if type(nested) in (list, tuple):
        return type(nested)(_map_nested(item_type, function, item) for item in nested)
    return nested


def _find_tensors(nested: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _map_nested(Tensor, found.append, nested)
    return found
