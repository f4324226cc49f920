"""Runs a module once, and records a node for each call to torch that depends on its input."""

import inspect
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import map_tensors, tensors_in
from .._torch_utils import no_autocast
from .._user_code import is_library_code
from ..synapses.scale_and_rearrange import Rearrange, Scale
from .errors import TraceError, UnsupportedCallError
from .nodes import Node
from .torch_functions import HANDLERS, IDENTITY_FUNCTIONS, REARRANGING_FUNCTIONS

# These hand a tensor's values to Python, where they can no longer be followed.
_VALUE_READERS = {
    "__array__",
    "__bool__",
    "__float__",
    "__index__",
    "__int__",
    "equal",
    "is_nonzero",
    "item",
    "numpy",
    "tolist",
}
# These take only a shape, dtype or device from a tensor: the factories from their first argument,
# and the others from their second.
_CONSTANT_FACTORIES = re.compile(r"(zeros|ones|full)_like|new_(zeros|ones|full|tensor)")
_TEMPLATE_FUNCTIONS = {"to", "type_as", "expand_as", "view_as", "reshape_as"}

_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne"}

# What is known of an activation: the node that computes it, or the reason why there is none. The
# error is raised only if the output depends on that activation, since it may merely be logged.
Origin = Node | TraceError


class _Call(NamedTuple):
    function: Callable[..., Any]
    name: str  # without leading and trailing underscores
    args: Sequence[Any]
    kwargs: dict[str, Any]


class CallRecorder(TorchFunctionMode):
    """Records one run of one module. Afterwards, `nodes` has every node, even the unused ones.

    An activation is a tensor that was computed from the input. Every other tensor is a constant.
    """

    def __init__(self, x: Tensor, is_reserved_name: Callable[[str], bool]) -> None:
        super().__init__()
        self._input = x.clone()  # the module may change it in place
        self._is_reserved_name = is_reserved_name
        self.nodes = [Node("input", None, [], tuple(x.shape[1:]), "input")]
        self._used_names = {"input"}
        # Activations by `id`. Each tensor is kept alive so that no other tensor gets its id.
        self._activations: dict[int, tuple[Tensor, Origin]] = {
            id(self._input): (self._input, self.nodes[0])
        }
        # The path and module of each `forward` that is running, outermost first.
        self._module_stack: list[tuple[str, nn.Module]] = []

    def run(self, module: nn.Module) -> Any:
        """Call the module on the input while recording, and return its result."""
        with self._track_modules(module), no_autocast(self._input), self:
            return module(self._input)

    def get_origin(self, tensor: Tensor) -> Origin | None:
        """Return the origin of an activation, or None for a constant."""
        if id(tensor) not in self._activations:
            return None
        _, origin = self._activations[id(tensor)]
        return origin

    @contextmanager
    def _track_modules(self, root: nn.Module) -> Iterator[None]:
        def push(path: str, module: nn.Module, *_: Any) -> None:
            self._module_stack.append((path, module))

        def pop(*_: Any) -> None:
            self._module_stack.pop()

        with ExitStack() as hooks:
            for path, module in root.named_modules():
                pre_hook = module.register_forward_pre_hook(partial(push, path), prepend=True)
                hooks.enter_context(pre_hook)
                hooks.enter_context(module.register_forward_hook(pop))
            yield

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        input_origins = self._find_origins((args, kwargs))
        if not input_origins:
            return function(*args, **kwargs)

        full_name = _get_function_name(function)
        if full_name in _VALUE_READERS:
            raise self._make_error(
                "a branch on data",
                "the code reads the value of an activation in Python, which cannot be traced; "
                "make it run the same operations for every input",
            )
        name = full_name.strip("_")
        if "dropout" in name:
            return args[0] if args else kwargs["input"]

        result = function(*args, **kwargs)
        if _CONSTANT_FACTORIES.fullmatch(name):
            return result
        if name in _TEMPLATE_FUNCTIONS and self.get_origin(args[0]) is None:
            return result
        outputs = [args[0]] if name == "setitem" else _as_sequence(result)
        if any(isinstance(output, Tensor) for output in outputs):
            self._record(_Call(function, name, args, kwargs), input_origins, outputs)
        return result

    def _find_origins(self, arguments: Any) -> list[Origin]:
        """Return the origins of all activations in nested tuples, lists and dicts."""
        origins = [self.get_origin(tensor) for tensor in tensors_in(arguments)]
        return [origin for origin in origins if origin is not None]

    def _record(self, call: _Call, input_origins: list[Origin], outputs: Sequence[Any]) -> None:
        """Store the origin of each tensor that the call returned."""
        origins: Sequence[Origin]
        earlier_errors = [origin for origin in input_origins if isinstance(origin, TraceError)]
        if earlier_errors:
            origins = [earlier_errors[0]] * len(outputs)
        else:
            try:
                origins = self._add_call(call, outputs)
            except UnsupportedCallError as reason:
                origins = [self._make_error(call.name, str(reason))] * len(outputs)

        for output, origin in zip(outputs, origins, strict=True):
            if not isinstance(output, Tensor):
                continue
            previous_origin = self.get_origin(output)
            was_changed_in_place = previous_origin is not None and previous_origin is not origin
            if was_changed_in_place:
                self._invalidate_views(output, call.name)
            self._activations[id(output)] = (output, origin)

    def _invalidate_views(self, tensor: Tensor, operation: str) -> None:
        """Mark all views of a tensor that was changed in place, whose nodes are now out of date."""
        error = self._make_error(operation, "it writes to a view; use the out-of-place operation")
        for key, (other, _) in self._activations.items():
            if other.untyped_storage().data_ptr() == tensor.untyped_storage().data_ptr():
                self._activations[key] = (other, error)

    def _add_call(self, call: _Call, outputs: Sequence[Tensor]) -> Sequence[Origin]:
        """Add the nodes for a call, and return the origin of each of its outputs."""
        name = call.name
        args, kwargs = map_tensors(
            lambda tensor: self.get_origin(tensor) or tensor, (call.args, call.kwargs)
        )
        starts_with_activation = bool(args) and isinstance(args[0], Node)
        if name in IDENTITY_FUNCTIONS and starts_with_activation and outputs[0].is_floating_point():
            return [args[0]]
        if any(isinstance(module, nn.MultiheadAttention) for _, module in self._module_stack):
            raise UnsupportedCallError(_explain_unsupported("attention"))
        if name in REARRANGING_FUNCTIONS and starts_with_activation:
            return self._add_rearrangement(call, args[0])
        if name not in HANDLERS:
            raise UnsupportedCallError(_explain_unsupported(name))

        try:
            node = HANDLERS[name](*args, **kwargs)
        except TypeError:
            raise UnsupportedCallError(
                "it is called with arguments that are not supported; leave out the optional ones"
            ) from None
        for source in node.inputs:
            if source not in self.nodes:  # the handler made two nodes
                self._add_node(source, source.name)
        output_shape = tuple(outputs[0].shape[1:])
        node.shape = node.shape or output_shape
        self._add_node(node, name)

        origins: list[Origin] = [self._add_reshape(node, output_shape)]
        for _ in outputs[1:]:  # `max` also returns indices
            origins.append(self._make_error(name, "its indices are not supported; use its values"))
        return origins

    def _add_rearrangement(self, call: _Call, source: Node) -> list[Node]:
        """Find out where a call puts each value, by repeating it on the numbers 1, 2, 3, ..."""
        x, *other_args = call.args
        batch_size = len(self._input)
        sample_size = math.prod(source.shape)
        numbers = torch.arange(
            1, batch_size * sample_size + 1, dtype=torch.float64, device=x.device
        )
        result = call.function(numbers.view(x.shape), *other_args, **call.kwargs)

        nodes = []
        for output in _as_sequence(result):
            positions = _find_source_positions(output, batch_size, sample_size)
            shape = tuple(positions.shape)
            if torch.equal(positions.flatten(), numbers[:sample_size]):
                node = self._add_reshape(source, shape)
            else:
                node = Node("rearrange", Rearrange(positions.long()), [source], shape)
                self._add_node(node, "rearrange")
            nodes.append(node)
        return nodes

    def _add_reshape(self, node: Node, shape: tuple[int, ...]) -> Node:
        """Return a node with the same values in the given shape, adding nodes only as needed."""
        if node.shape != shape and len(node.shape) > 1:
            node = Node("rearrange", nn.Flatten(), [node], (math.prod(shape),))
            self._add_node(node, "flatten")
        if node.shape != shape:
            layer = nn.Unflatten(1, shape) if shape else nn.Flatten(0)
            node = Node("rearrange", layer, [node], shape)
            self._add_node(node, "unflatten")
        return node

    def _add_node(self, node: Node, operation: str) -> None:
        node.name = self._choose_name(operation)
        node.location = self._describe_location(operation)
        if isinstance(node.layer, Scale):
            node.layer.to(self._input)  # handlers compute constants in float64 on the CPU
        self._used_names.add(node.name)
        self.nodes.append(node)

    def _choose_name(self, operation: str) -> str:
        """Return an unused name such as "block_conv1", or "block_add" for a call in a container."""
        path, module = self._module_stack[-1]
        has_layers = any(name != "parametrizations" for name, _ in module.named_children())
        if not path:
            stem = operation
        elif has_layers:
            stem = f"{path}_{operation}"
        else:
            stem = path
        stem = re.sub(r"\W", "_", stem)
        if stem[0].isdecimal():
            stem = f"layer{stem}"
        if self._is_reserved_name(stem):
            stem += "_"

        name = stem
        number = 1
        while name in self._used_names:
            number += 1
            name = f"{stem}_{number}"
        return name

    def _make_error(self, operation: str, reason: str) -> TraceError:
        return TraceError(f"{self._describe_location(operation)}: {reason}")

    def _describe_location(self, operation: str) -> str:
        path, module = self._module_stack[-1]
        if path:
            location = f"{operation} in {path} ({type(module).__name__})"
        else:
            location = f"{operation} in {type(module).__name__}.forward"
        line = _find_user_line()
        return f"{location}, at {line}" if line else location


def _get_function_name(function: Any) -> str:
    name = getattr(function, "__name__", str(function))
    if name == "__get__":  # a property, such as `x.data`
        return function.__self__.__name__
    return name


def _as_sequence(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


def _explain_unsupported(name: str) -> str:
    if "attention" in name or name in ("bmm", "einsum"):
        subject = "attention"
    elif name in _COMPARISONS:
        subject = "a comparison"
    else:
        subject = "this operation"
    return (
        f"{subject} has no supported equivalent; write it with Linear, Conv, batch norm, ReLU, "
        "pooling, + and cat, or train the network without it"
    )


def _find_source_positions(numbers: Tensor, batch_size: int, sample_size: int) -> Tensor:
    """Return the position in the input sample from which each value of an output sample came.

    `numbers` is the result of rearranging a batch that was numbered consecutively from 1. Positions
    also count from 1, and 0 stands for padding. They must be the same for every sample.
    """
    if numbers.dim() == 0 or len(numbers) != batch_size:
        raise UnsupportedCallError("it changes the batch dimension; keep that whole and first")
    offsets = sample_size * torch.arange(batch_size, device=numbers.device)
    offsets = offsets.view([-1] + [1] * (numbers.dim() - 1))
    positions = torch.where(numbers == 0, 0, numbers - offsets)

    differs_between_samples = (positions != positions[0]).any()
    is_interpolated = (positions % 1).any()
    is_outside_sample = positions.min() < 0 or positions.max() > sample_size
    if differs_between_samples or is_interpolated or is_outside_sample:
        raise UnsupportedCallError(
            "it mixes samples or values; pad with zeros, and resize by nearest neighbours"
        )
    return positions[0]


def _find_user_line() -> str | None:
    """Return the innermost line of the user's code that is running inside the recorded module."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not CallRecorder.run.__code__:
        if not is_library_code(frame):
            return f"{Path(frame.f_code.co_filename).name} line {frame.f_lineno}"
        frame = frame.f_back
    return None
