"""Traces a module into a graph, and verifies that the graph computes what the module does."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._eager_execution import unwrap_compiled
from .._torch_utils import copy_module, no_autocast
from .batch_layout import BatchLayout
from .errors import TraceError
from .neuron_calls import stand_in_for_neuron
from .nodes import Node, evaluate
from .torch_call_recorder import CallRecorder

# No size is 1, which `squeeze` would remove. Those for verifying differ from those for tracing, so
# that a module which depends on the batch size or on T is caught.
_BATCH_LAYOUTS = BatchLayout((3,)), BatchLayout((2,))
_SEQUENCE_LAYOUTS = BatchLayout((2, 3)), BatchLayout((4, 2))

_PARALLEL_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)


@torch.no_grad()
def trace(
    module: nn.Module,
    samples: Tensor,
    is_reserved_name: Callable[[str], bool] = lambda name: False,
    *,
    over_time: bool = False,
) -> list[Node]:
    """Return the graph of a module's `forward`, with only the nodes that its output depends on.

    A copy of the module runs in `eval()` mode, and dropout is left out. The graph holds for any
    batch size, but for samples of another shape only along its `find_resizable_axes`.

    Args:
        module: takes one tensor, and returns one tensor or an object with `logits`.
        samples: inputs [N, ...], of which the first few are used.
        is_reserved_name: tells which names nodes must not have. Such a name gets a trailing "_".
        over_time: the module takes and returns [T, batch, ...], and may contain neurons. The graph
            is then that of one step.

    Raises:
        TraceError: if the output depends on an unsupported operation, or the graph does not
            reproduce it.
    """
    module = copy_module(_unwrap(module)).eval()
    tracing, verifying = _SEQUENCE_LAYOUTS if over_time else _BATCH_LAYOUTS
    recorder = CallRecorder(_take_input(samples, tracing), tracing, is_reserved_name)
    output = _record_output(recorder, module)
    origin = recorder.graph.get_origin(output)
    if origin is None:
        raise _make_error(
            module, "its output is not computed from its input by torch; use torch operations only"
        )
    if isinstance(origin, TraceError):
        raise origin
    if recorder.graph.get_offset(output):
        raise _make_error(module, "its output does not have the batch first; transpose it")
    nodes = _remove_unused(recorder.graph.nodes, origin)
    if not _reproduces(nodes, module, samples, verifying):
        raise _make_error(
            module,
            "its traced calls to torch do not reproduce its output; make sure that it draws no "
            "random numbers and keeps no state between calls, and that no value depends on the "
            "batch size or the number of steps",
        )
    return nodes


@torch.no_grad()
def find_resizable_axes(module: nn.Module, nodes: list[Node], samples: Tensor) -> list[int]:
    """Return the axes of a sample along which the module's graph also holds at other sizes.

    It does not if `forward` computes a padding or a kernel's size from its input's shape.
    """
    module = copy_module(_unwrap(module)).eval()
    layout = _BATCH_LAYOUTS[1]
    axes = []
    for axis, size in enumerate(samples.shape[1:]):
        verdicts = []
        for new_size in (size + 1, 2 * size):
            resized = resize(_take_input(samples, layout), axis, new_size)
            try:
                module(resized.clone())
            except Exception:  # the module itself does not take this size
                continue
            try:
                verdicts.append(_reproduces(nodes, module, resized, layout))
            except (RuntimeError, ValueError):
                verdicts.append(False)
        if verdicts and all(verdicts):
            axes.append(axis)
    return axes


def resize(samples: Tensor, axis: int, size: int) -> Tensor:
    """Return the samples with that size along a sample's axis, by repeating their values."""
    indices = torch.arange(size, device=samples.device) % samples.shape[1 + axis]
    return samples.index_select(1 + axis, indices)


def _unwrap(module: nn.Module) -> nn.Module:
    """Return the module inside `torch.compile` and data-parallel wrappers."""
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise _make_error(
            module, "TorchScript hides its operations; pass the module that it was made from"
        )
    if any(is_lazy(parameter) for parameter in module.parameters()):
        raise _make_error(module, "a lazy layer has no weights yet; call the network once first")
    module = unwrap_compiled(module)
    while isinstance(module, _PARALLEL_WRAPPERS):
        module = unwrap_compiled(module.module)
    return module


def _take_input(samples: Tensor, layout: BatchLayout) -> Tensor:
    """Return the first samples in this layout, repeated if there are too few."""
    return samples[torch.arange(layout.rows) % len(samples)].unflatten(0, layout.sizes)


def _record_output(recorder: CallRecorder, module: nn.Module) -> Tensor:
    result = recorder.run(module)
    output = getattr(result, "logits", result)
    if not isinstance(output, Tensor):
        raise _make_error(
            module,
            f"it returns a {type(output).__name__}; wrap it in a module that returns one tensor",
        )
    return output


def _remove_unused(nodes: list[Node], output: Node) -> list[Node]:
    needed = {output}
    for node in reversed(nodes):
        if node in needed:
            needed.update(node.inputs)
    return [node for node in nodes if node in needed]


def _reproduces(nodes: list[Node], module: nn.Module, samples: Tensor, layout: BatchLayout) -> bool:
    x = _take_input(samples, layout)
    # The module runs under a recorder again, because that is what turns functional dropout off.
    expected = _record_output(CallRecorder(x, layout, lambda name: False), module)
    if not expected.isfinite().all():
        raise _make_error(
            module, "its output holds NaN or infinity; check its weights and the samples"
        )
    with no_autocast(x):
        values = evaluate(
            nodes, layout.as_rows(x), lambda node, x: stand_in_for_neuron(x, node.shape)
        )
        *_, (_, actual) = values
    if expected.shape != (*layout.sizes, *actual.shape[1:]):
        return False
    relative_tolerance = max(1e-2, 8 * torch.finfo(x.dtype).eps)
    error = (actual - layout.as_rows(expected)).float().norm()
    return bool(error <= relative_tolerance * expected.float().norm())


def _make_error(module: nn.Module, reason: str) -> TraceError:
    return TraceError(f"this {type(module).__name__}: {reason}")
