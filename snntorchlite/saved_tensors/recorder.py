"""Notes how tensors are made, and saves that for the backward pass in place of their values.

A dispatch mode sees each of torch's operations after autocast, whatever module calls it. The
library's own kernels are hidden from it, so they call its two `note_` methods.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, UntypedStorage, nn

from .._checks import has_values
from .._memory import HeapTrimmer
from .._private_api import (
    DispatchModeWithoutDynamo,
    map_tensors,
    tensors_in,
    version_of,
    view_base,
    written_arguments,
)
from ..backends import on_cpu_route
from .bits import are_spikes
from .forms import Bits, Borrowed, Kept, Recomputed, View
from .layout import copy_with_strides, fills_storage, span, whole_storage

# The operators that may be repeated. They give the same result each time, to the bit.
_SLOW_OPERATORS = {"addmm", "bmm", "convolution", "mm"}
_FAST_OPERATORS = {
    "add", "add_", "sub", "mul", "mul_", "div", "div_", "_to_copy", "clone", "cat",
    "constant_pad_nd", "avg_pool2d", "max_pool2d_with_indices", "max_pool3d_with_indices",
    "native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm", "native_layer_norm",
    "native_group_norm",
}  # fmt: skip
# A tensor that would take more operations is kept, or a deep residual path would take very long.
_MAX_SLOW_OPERATIONS = 2
_MAX_FAST_OPERATIONS = 16
_LARGE_BYTES = 1 << 20


class _Known(NamedTuple):
    """The small form of a storage, which holds while its tensors have this version."""

    form: Bits | Recomputed
    version: int


class Recorder(DispatchModeWithoutDynamo):
    """Knows which of the living tensors are spikes, and which can be computed again."""

    allows_fast_paths = True

    def __init__(self) -> None:
        super().__init__()
        self._known: weakref.WeakKeyDictionary[UntypedStorage, _Known] = weakref.WeakKeyDictionary()
        # The storages that autograd keeps anyway, and which therefore cost nothing as arguments.
        self._kept: weakref.WeakValueDictionary[UntypedStorage, Kept]
        self._kept = weakref.WeakValueDictionary()
        self._borrowed: weakref.WeakKeyDictionary[UntypedStorage, weakref.WeakSet[Borrowed]]
        self._borrowed = weakref.WeakKeyDictionary()
        self._largest_bytes = 0  # of the slow operations' results
        self._cheap_bytes = 0  # of those that are kept, though they could be computed again
        self._heap = HeapTrimmer()
        self._is_paused = False

    def hooks(self) -> AbstractContextManager[None]:
        """A block in which autograd saves its tensors through this recorder."""
        return torch.autograd.graph.saved_tensors_hooks(self._pack, self._unpack)

    def _pack(self, tensor: Tensor) -> Kept | View | Tensor:
        """Choose the form of a tensor that autograd saves."""
        if not _is_ordinary(tensor):
            return tensor.detach()
        form = self._find_form(tensor)
        if not isinstance(form, Bits) and _is_seen_to_hold_spikes(tensor):
            self.note_spikes(tensor)
            form = self._find_form(tensor)
        if form is None:
            # A node's own output would keep that node alive, so it is detached.
            kept = Kept(tensor if tensor.is_leaf else tensor.detach())
            self._kept[tensor.untyped_storage()] = kept
            return kept
        if isinstance(form, Recomputed):
            form.waiting += 1
        self._trim_heap_after(tensor)
        return View(form, tensor)

    def _unpack(self, saved: Kept | View | Tensor) -> Tensor:
        if isinstance(saved, Tensor):
            return saved
        if isinstance(saved, Kept):
            return saved.load()
        if isinstance(saved.storage, Recomputed):
            saved.storage.waiting -= 1
        tensor = saved.load()
        self._trim_heap_after(tensor)
        return tensor

    def _trim_heap_after(self, tensor: Tensor) -> None:
        if tensor.is_cpu and tensor.nbytes >= _LARGE_BYTES:
            self._heap.trim_if_needed()

    def note_spikes(self, spikes: Tensor) -> None:
        """Note that a tensor holds only zeros and ones."""
        if _is_ordinary(spikes) and spikes.is_floating_point() and fills_storage(spikes):
            self._note_while_alive(spikes, Bits(spikes))

    def note_recomputable(
        self, result: Tensor, function: Callable[..., Any], *args: Any, slow: bool = False
    ) -> None:
        """Note that `function(*args)` gives the result, alone or first in a tuple.

        `slow` says that it takes about as long as a matrix product.
        """
        with torch.no_grad():
            form = self._describe_call(result, partial(_nth_result, 0, function), (args, {}), slow)
        if form is not None:
            self._note_while_alive(result, form)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For code that writes only to new tensors, and whose operations need not be noted."""
        self._is_paused = True
        try:
            yield
        finally:
            self._is_paused = False

    def forget_all(self) -> None:
        self._known.clear()

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self._is_paused:
            return operator(*args, **kwargs)
        written = written_arguments(operator, args, kwargs)
        storages = [tensor.untyped_storage() for tensor in written if _is_ordinary(tensor)]
        for storage in storages:
            for borrowed in self._borrowed.pop(storage, ()):
                borrowed.take_copy()
        results = operator(*args, **kwargs)
        name = operator.__name__.partition(".")[0] if operator.namespace == "aten" else None
        is_repeatable = name in _SLOW_OPERATORS or name in _FAST_OPERATORS
        notes = []
        if is_repeatable and torch.is_grad_enabled() and "out" not in kwargs:
            notes = self._describe_results(operator, args, kwargs, results, name in _SLOW_OPERATORS)
        for storage in storages:
            self._known.pop(storage, None)
        for result, form in notes:
            # Autograd counts a change in place only after this method has returned.
            self._known[result.untyped_storage()] = _Known(form, version_of(result) + len(written))
        return results

    def _describe_results(
        self, operator: Any, args: Any, kwargs: dict[str, Any], results: Any, is_slow: bool
    ) -> list[tuple[Tensor, Recomputed]]:
        outputs = results if isinstance(results, tuple) else (results,)
        if outputs[0] is args[0]:
            if not _is_ordinary(args[0]) or self._find_form(args[0]) is None:
                return []  # its earlier values are gone
            operator = partial(_apply_to_copy, operator)
        notes = []
        for position, output in enumerate(outputs):
            if output is not None and output.shape == outputs[0].shape:  # statistics are small
                function = partial(_nth_result, position, operator)
                if form := self._describe_call(output, function, (args, kwargs), is_slow):
                    notes.append((output, form))
        return notes

    def _describe_call(
        self, result: Tensor, function: Callable[..., Tensor], arguments: Any, is_slow: bool
    ) -> Recomputed | None:
        """None if repeating the call would save too little memory, or take too long."""
        inputs = tensors_in(arguments)
        if not all(map(_is_ordinary, [result, *inputs])) or not fills_storage(result):
            return None
        copied_bytes = sum(span(x) * x.itemsize for x in inputs if self._needs_copy(x))
        if 2 * copied_bytes > result.nbytes:
            return None
        if is_slow and self._is_cheap_to_keep(result):
            return None
        form = Recomputed(result, function, map_tensors(self._argument_form, arguments), is_slow)
        is_quick = form.slow_operations <= _MAX_SLOW_OPERATIONS
        return form if is_quick and form.fast_operations <= _MAX_FAST_OPERATIONS else None

    def _is_cheap_to_keep(self, result: Tensor) -> bool:
        """True for a few results that are far smaller than an earlier one, as late in a ResNet.

        The backward pass frees them before it needs several tensors of that larger size at once.
        Keeping them therefore saves time, and does not raise the peak.
        """
        self._largest_bytes = max(self._largest_bytes, result.nbytes)
        total = self._cheap_bytes + result.nbytes
        if 4 * result.nbytes > self._largest_bytes or total > 2 * self._largest_bytes:
            return False
        self._cheap_bytes = total
        return True

    def _needs_copy(self, argument: Tensor) -> bool:
        """Vectors are always copied, so that batch norm does not update its statistics twice."""
        if argument.dim() <= 1:
            return True
        return self._find_form(argument) is None and argument.untyped_storage() not in self._kept

    def _argument_form(self, argument: Tensor) -> Kept | View:
        if self._needs_copy(argument):
            return Kept(copy_with_strides(argument))
        if (form := self._find_form(argument)) is not None:
            return View(form, argument)
        borrowed = Borrowed(argument)
        self._borrowed.setdefault(argument.untyped_storage(), weakref.WeakSet()).add(borrowed)
        return borrowed

    def _find_form(self, tensor: Tensor) -> Bits | Recomputed | None:
        known = self._known.get(tensor.untyped_storage())
        if known is None or known.version != version_of(tensor) or known.form.dtype != tensor.dtype:
            return None
        return known.form

    def _note_while_alive(self, tensor: Tensor, form: Bits | Recomputed) -> None:
        """A kernel's result may be in the memory pool, whose storages outlive their tensors."""
        storage = tensor.untyped_storage()
        self._known[storage] = _Known(form, version_of(tensor))
        owner = tensor if (base := view_base(tensor)) is None else base
        weakref.finalize(owner, self._known.pop, storage, None).atexit = False


def _is_ordinary(tensor: Tensor) -> bool:
    """True for a real, dense tensor that is not empty."""
    if type(tensor) not in (Tensor, nn.Parameter) or not has_values(tensor):
        return False
    is_dense = tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized)
    return is_dense and tensor.numel() > 0 and not (tensor.is_complex() or tensor.is_inference())


def _is_seen_to_hold_spikes(tensor: Tensor) -> bool:
    """On a GPU, reading the values would make the host wait, so only the kernels report spikes."""
    is_candidate = tensor.is_floating_point() and tensor.dim() > 1 and on_cpu_route(tensor)
    return is_candidate and fills_storage(tensor) and are_spikes(whole_storage(tensor))


def _nth_result(position: int, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Tensor:
    results = function(*args, **kwargs)
    return results[position] if isinstance(results, tuple) else results


def _apply_to_copy(in_place_operator: Any, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return in_place_operator(target.clone(), *args, **kwargs)
