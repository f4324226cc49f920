"""Finds out by experiment whether a call to torch only moves values, or is at least linear.

This serves for every function that has no handler in `torch_functions`, so none needs listing. The
call is repeated in float64, with other values in place of its one activation.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._private_api import map_tensors
from ..synapses.scale_and_rearrange import Rearrange
from ..synapses.torch_call import NAMESPACES, Slot, TorchCall
from .batch_layout import BatchLayout
from .nodes import Node

# A function such as a clamp is linear over a small range, and one such as rounding over a large.
_MAGNITUDES = (1.0, 1e6)
# Their arguments are sizes that `forward` has computed, so they hold for no other input.
_TAKE_SIZES = {"view", "view_as", "reshape", "reshape_as", "unflatten", "expand_as"}


class Call(NamedTuple):
    function: Callable[..., Any]
    name: str  # without leading and trailing underscores
    args: Sequence[Any]
    kwargs: dict[str, Any]


def as_sequence(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


class CallProbe:
    """Experiments on one output of a call, with the batch axes of both moved to the front.

    Args:
        call: its only activation is `argument`.
        argument: that tensor.
        layout: the sizes of the batch axes.
        offsets: how many axes come before those, in the argument and in the output.
        output_index: which of the call's results is meant.
    """

    def __init__(
        self,
        call: Call,
        argument: Tensor,
        layout: BatchLayout,
        offsets: tuple[int, int],
        output_index: int,
    ) -> None:
        self._call = call
        self._argument = argument
        self._input_offset, self._output_offset = offsets
        self._x = layout.move_batch(argument, self._input_offset, 0)
        self._layout = layout
        self._output_index = output_index
        self._returns_several = False
        self._generator = torch.Generator().manual_seed(0)

    def make_node(self, source: Node) -> Node | None:
        """A node for the output, or None if that is not a linear function of x plus a constant."""
        try:
            if not self._is_affine():
                return None
        except (RuntimeError, TypeError):  # as for a function that needs integers
            return None
        x = self._draw()
        expected = self._layout.as_rows(self._repeat_call(x))
        rows = self._layout.as_rows(x)
        shape = tuple(expected.shape[1:])
        replay = self._make_replay(rows, expected)

        if _is_close(rows.reshape(len(rows), -1), expected.reshape(len(rows), -1)):
            return Node("reshape", replay, [source], shape)
        rearrange = self._find_rearrangement(source.shape)
        if rearrange is not None and _is_close(rearrange(rows), expected):
            if replay is not None and not list(replay.buffers()):
                rearrange.at_other_sizes = replay
            return Node("rearrange", rearrange, [source], shape)
        if replay is None:
            raise self._layout.make_mixing_error()
        return Node("linear", replay, [source], shape)

    def _draw(self) -> Tensor:
        values = torch.randn(
            self._x.shape, generator=self._generator, dtype=torch.float64, device="cpu"
        )
        return values.to(self._x.device)

    def _repeat_call(self, x: Tensor) -> Tensor:
        def replace(tensor: Tensor) -> Tensor:
            if tensor is self._argument:
                return self._layout.move_batch(x, 0, self._input_offset).clone(
                    memory_format=torch.contiguous_format
                )
            return tensor.double().clone() if tensor.is_floating_point() else tensor

        args, kwargs = map_tensors(replace, (self._call.args, self._call.kwargs))
        result = self._call.function(*args, **kwargs)
        self._returns_several = not isinstance(result, Tensor)
        output = as_sequence(result)[self._output_index]
        return self._layout.move_batch(output, self._output_offset, 0)

    def _is_affine(self) -> bool:
        for magnitude in _MAGNITUDES:
            a, b = magnitude * self._draw(), magnitude * self._draw()
            mixed = self._repeat_call(3 * a - 2 * b)
            if not _is_close(mixed, 3 * self._repeat_call(a) - 2 * self._repeat_call(b)):
                return False
        return True

    def _find_rearrangement(self, input_shape: tuple[int, ...]) -> Rearrange | None:
        """Where the call puts each value of a sample, as it shows on the numbers 1, 2, 3, ..."""
        size = math.prod(input_shape)
        numbers = torch.arange(1, size + 1, dtype=torch.float64, device=self._x.device)
        numbered = numbers.repeat(self._layout.rows).view(self._x.shape)
        positions = self._layout.as_rows(self._repeat_call(numbered))[0]
        if ((positions < 0) | (positions > size) | (positions % 1 != 0)).any():
            return None
        return Rearrange(positions.long(), input_shape)

    def _make_replay(self, rows: Tensor, expected: Tensor) -> nn.Module | None:
        """A layer that makes the same call, if that treats the samples of any batch alike."""
        location = _locate(self._call)
        if location is None or self._call.name in _TAKE_SIZES:
            return None
        constants: dict[str, Tensor] = {}

        def make_slot(tensor: Tensor) -> Slot:
            if tensor is self._argument:
                return Slot("input")
            name = f"constant{len(constants)}"
            constants[name] = tensor.detach().clone()
            return Slot(name)

        args, kwargs = map_tensors(make_slot, (tuple(self._call.args), self._call.kwargs))
        index = self._output_index if self._returns_several else None
        layer: nn.Module = TorchCall(*location, args, kwargs, constants, index)
        if self._input_offset or self._output_offset:
            layer = nn.Sequential(
                self._make_move(0, self._input_offset),
                layer,
                self._make_move(self._output_offset, 0),
            )
        if self._layout.count_leading_axes(self._x) == 2:
            layer = _AsOneStep(layer)

        trial = copy.deepcopy(layer).double()
        for chosen in ([-1], [-1, 0], [0, 1, -1, 0, 1]):
            try:
                if not _is_close(trial(rows[chosen]), expected[chosen]):
                    return None
            except (RuntimeError, IndexError, ValueError):  # its arguments hold the batch size
                return None
        return layer

    def _make_move(self, start: int, end: int) -> nn.Module:
        axes = self._layout.axes_at(start), self._layout.axes_at(end)
        return TorchCall("torch", "movedim", (Slot("input"), *axes), {}, {})


class _AsOneStep(nn.Module):
    """Gives [batch, ...] to a layer that was traced on [T, batch, ...]."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        output: Tensor = self.layer(x[None])
        return output.squeeze(0)


def _locate(call: Call) -> tuple[str, str] | None:
    """The namespace and name under which torch offers the function, in its out-of-place form."""
    name = getattr(call.function, "__name__", "")
    for namespace, functions in NAMESPACES.items():
        if getattr(functions, name, None) == call.function:
            public_name = name if name.startswith("__") else name.rstrip("_")
            return (namespace, public_name) if hasattr(functions, public_name) else None
    return None


def _is_close(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not a.is_floating_point():
        return False
    return bool((a - b).norm() <= 1e-9 * a.norm())
