"""Traces a module into a graph, and verifies that the graph computes what the module does."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .._torch_utils import copy_module, no_autocast, unwrap_compiled
from .errors import TraceError
from .nodes import Node, evaluate
from .torch_call_recorder import CallRecorder

# Neither size is 1, which `squeeze` would remove. They differ, so that verification catches a
# module that depends on the batch size.
_TRACING_BATCH_SIZE = 3
_VERIFYING_BATCH_SIZE = 2

_PARALLEL_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)


@torch.no_grad()
def trace(
    module: nn.Module,
    samples: Tensor,
    is_reserved_name: Callable[[str], bool] = lambda name: False,
) -> list[Node]:
    """Return the graph of a module's `forward`, with only the nodes that its output depends on.

    A copy of the module runs in `eval()` mode, and dropout is left out. The graph holds for any
    batch size, but only for samples of this shape.

    Args:
        module: takes one tensor, and returns one tensor or an object with `logits`.
        samples: real inputs [N, ...], of which the first three are used.
        is_reserved_name: tells which names nodes must not have. Such a name gets a trailing "_".

    Raises:
        TraceError: if the output depends on an unsupported operation, or the graph does not
            reproduce it.
    """
    module = copy_module(_unwrap(module)).eval()
    recorder = CallRecorder(_take_batch(samples, _TRACING_BATCH_SIZE), is_reserved_name)
    origin = recorder.get_origin(_record_output(recorder, module))
    if origin is None:
        raise _make_error(
            module, "its output is not computed from its input by torch; use torch operations only"
        )
    if isinstance(origin, TraceError):
        raise origin
    nodes = _remove_unused(recorder.nodes, origin)
    _verify(nodes, module, _take_batch(samples, _VERIFYING_BATCH_SIZE))
    return nodes


def _unwrap(module: nn.Module) -> nn.Module:
    """Return the module inside `torch.compile` and data-parallel wrappers."""
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise _make_error(
            module, "TorchScript hides its operations; pass the module that it was made from"
        )
    module = unwrap_compiled(module)
    while isinstance(module, _PARALLEL_WRAPPERS):
        module = unwrap_compiled(module.module)
    return module


def _take_batch(samples: Tensor, size: int) -> Tensor:
    """Return the first samples, repeated if there are too few."""
    return samples[torch.arange(size) % len(samples)]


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


def _verify(nodes: list[Node], module: nn.Module, x: Tensor) -> None:
    # The module runs under a recorder again, because that is what turns functional dropout off.
    expected = _record_output(CallRecorder(x, lambda name: False), module)
    with no_autocast(x):
        *_, (_, actual) = evaluate(nodes, x)
    if not expected.isfinite().all():
        raise _make_error(
            module, "its output holds NaN or infinity; check its weights and the samples"
        )
    relative_tolerance = max(1e-2, 8 * torch.finfo(x.dtype).eps)
    tolerance = relative_tolerance * expected.float().norm()
    if actual.shape != expected.shape or (actual - expected).float().norm() > tolerance:
        raise _make_error(
            module,
            "its traced calls to torch do not reproduce its output; make sure that it draws no "
            "random numbers and keeps no state between calls",
        )


def _make_error(module: nn.Module, reason: str) -> TraceError:
    return TraceError(f"this {type(module).__name__}: {reason}")
