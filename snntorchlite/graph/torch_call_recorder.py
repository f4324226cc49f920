"""Runs a module once, and records a node for each call to torch that depends on its input."""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import map_tensors, tensors_in
from .._torch_utils import no_autocast
from .._user_code import is_library_code
from ..backends import backend
from ..core.call_context import set_context
from ..synapses.scale_and_rearrange import Reshape
from ..synapses.torch_call import Slot, TorchCall
from .batch_layout import BatchLayout
from .call_probing import Call, CallProbe, as_sequence
from .errors import TraceError, UnsupportedCallError
from .neuron_calls import NeuronCallRouter, find_output_shape, stand_in_for_neuron
from .nodes import Node
from .torch_functions import ELEMENTWISE, HANDLERS, IDENTITY_FUNCTIONS, TAKES_DIM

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


class CallRecorder(TorchFunctionMode):
    """Records one run of one module. Afterwards, `nodes` has every node, even the unused ones.

    An activation is a tensor that was computed from the input. Every other tensor is a constant.
    """

    def __init__(
        self, x: Tensor, layout: BatchLayout, is_reserved_name: Callable[[str], bool]
    ) -> None:
        super().__init__()
        self._layout = layout
        self._is_paused = False
        self._is_in_hook = False
        self._input = x.clone()  # the module may change it in place
        self._is_reserved_name = is_reserved_name
        self.nodes = [Node("input", None, [], layout.sample_shape(x), "input")]
        self._used_names = {"input"}
        # Activations by `id`. Each tensor is kept alive so that no other tensor gets its id.
        self._activations: dict[int, tuple[Tensor, Origin]] = {
            id(self._input): (self._input, self.nodes[0])
        }
        # For an activation whose batch is not first, as after `stack`, the number of earlier axes.
        self._offsets: dict[int, int] = {}
        # The path and module of each `forward` that is running, outermost first.
        self._module_stack: list[tuple[str, nn.Module]] = []

    def run(self, module: nn.Module) -> Any:
        """Call the module on the input while recording, and return its result."""
        router = NeuronCallRouter(module, self)
        with (
            self._track_modules(module),
            no_autocast(self._input),
            backend("reference"),  # an event-driven layer would hide its weights
            set_context(router=router, is_probing=True),
            self,
        ):
            return module(self._input)

    def add_neuron(self, neuron: nn.Module, path: str, x: Tensor) -> Tensor:
        """Record the neuron's call on x [T, batch, ...], and return a stand-in for its output."""
        origin = self.get_origin(x)
        if origin is None:
            origin = self._make_error("a neuron", "its input is a constant; feed it from the input")
        elif isinstance(origin, Node) and (x.shape[:2] != self._layout.sizes or self.get_offset(x)):
            origin = self._make_error("a neuron", "its input must be [T, batch, ...]")
        self._is_paused = True
        try:
            with set_context(router=None, in_custom_forward=(neuron,)):
                shape = tuple(find_output_shape(neuron, x[0])[1:])
            output = stand_in_for_neuron(x.flatten(0, 1), shape).unflatten(0, x.shape[:2])
        finally:
            self._is_paused = False
        if isinstance(origin, Node):
            origin = Node("neuron", neuron, [origin], shape)
            self._add_node(origin, "neuron")
            origin.path = path
        self._activations[id(output)] = (output, origin)
        return output

    def get_origin(self, tensor: Tensor) -> Origin | None:
        """Return the origin of an activation, or None for a constant."""
        if id(tensor) not in self._activations:
            return None
        _, origin = self._activations[id(tensor)]
        return origin

    def get_offset(self, tensor: Tensor) -> int:
        return self._offsets.get(id(tensor), 0)

    @contextmanager
    def _track_modules(self, root: nn.Module) -> Iterator[None]:
        def enter(path: str, module: nn.Module, *_: Any) -> None:
            self._module_stack.append((path, module))
            self._is_in_hook = True

        def leave(*_: Any) -> None:
            self._module_stack.pop()
            self._is_in_hook = False

        def note_hooks(are_running: bool, *_: Any) -> None:
            self._is_in_hook = are_running

        with ExitStack() as hooks:
            for path, module in root.named_modules():
                # The user's own hooks run between the first two of these, and the last two.
                for handle in (
                    module.register_forward_pre_hook(partial(enter, path), prepend=True),
                    module.register_forward_pre_hook(partial(note_hooks, False)),
                    module.register_forward_hook(partial(note_hooks, True), prepend=True),
                    module.register_forward_hook(leave),
                ):
                    hooks.enter_context(handle)
            yield

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        input_origins = self._find_origins((args, kwargs))
        if not input_origins or self._is_paused:
            return function(*args, **kwargs)

        full_name = _get_function_name(function)
        if full_name in _VALUE_READERS and not self._is_in_hook:  # a hook may log a value
            raise self._make_error(
                "a branch on data",
                "the code reads the value of an activation in Python, which cannot be traced; "
                "make it run the same operations for every input, and log values in a hook",
            )
        name = full_name.strip("_")
        if "dropout" in name:
            return args[0] if args else kwargs["input"]

        recorded_args = args
        if args and isinstance(args[0], Tensor) and self.get_origin(args[0]) is None:
            recorded_args = (args[0].clone(), *args[1:])  # `total += x` overwrites the constant
        result = function(*args, **kwargs)
        if _CONSTANT_FACTORIES.fullmatch(name):
            return result
        if name in _TEMPLATE_FUNCTIONS and self.get_origin(args[0]) is None:
            return result
        outputs = [args[0]] if name == "setitem" else as_sequence(result)
        if any(isinstance(output, Tensor) for output in outputs):
            self._record(Call(function, name, recorded_args, kwargs), input_origins, outputs)
        return result

    def _find_origins(self, arguments: Any) -> list[Origin]:
        """Return the origins of all activations in nested tuples, lists and dicts."""
        origins = [self.get_origin(tensor) for tensor in tensors_in(arguments)]
        return [origin for origin in origins if origin is not None]

    def _record(self, call: Call, input_origins: list[Origin], outputs: Sequence[Any]) -> None:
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

    def _add_call(self, call: Call, outputs: Sequence[Tensor]) -> Sequence[Origin]:
        """Add the nodes for a call, and return the origin of each of its outputs."""
        first = call.args[0] if call.args else None
        first_origin = self.get_origin(first) if isinstance(first, Tensor) else None
        if call.name in IDENTITY_FUNCTIONS and first_origin and outputs[0].is_floating_point():
            self._offsets[id(outputs[0])] = self.get_offset(call.args[0])
            return [first_origin]
        if any(isinstance(module, nn.MultiheadAttention) for _, module in self._module_stack):
            raise UnsupportedCallError(_explain_unsupported("attention"))
        try:
            return self._add_by_handler(call, outputs)
        except UnsupportedCallError:
            nodes = self._add_by_probing(call, outputs)
            if nodes is None:
                raise
            return nodes

    def _add_by_handler(self, call: Call, outputs: Sequence[Tensor]) -> list[Origin]:
        name = call.name
        if name == "setitem":
            raise UnsupportedCallError("it assigns to a part of a tensor; use cat, or a mask")
        if name not in HANDLERS:
            raise UnsupportedCallError(_explain_unsupported(name))
        offset = self._find_common_offset(call)
        if name == "stack" and _stacks_in_front(call, outputs[0]):
            offset = 1
            call = call._replace(args=(call.args[0], len(self._layout.sizes)), kwargs={})
        output_shape = self._layout.sample_shape(self._layout.move_batch(outputs[0], offset, 0))
        args, kwargs = map_tensors(
            lambda tensor: self.get_origin(tensor) or tensor, self._renumber_dims(call)
        )
        try:
            node = HANDLERS[name](*args, **kwargs)
        except TypeError:
            raise UnsupportedCallError(
                "it is called with arguments that are not supported; leave out the optional ones"
            ) from None
        node.shape = node.shape or output_shape
        self._add_node(node, name)
        self._offsets[id(outputs[0])] = offset

        origins: list[Origin] = [
            self._add_reshape(node, output_shape, _make_squeeze(node.shape, output_shape))
        ]
        for _ in outputs[1:]:  # `max` also returns indices
            origins.append(self._make_error(name, "its indices are not supported; use its values"))
        return origins

    def _find_common_offset(self, call: Call) -> int:
        """Most handlers need the batch first. Those that ignore axes leave it where it is."""
        activations = self._find_activations(call)
        offsets = {self.get_offset(x) for x in activations}
        if offsets == {0}:
            return 0
        x, offset = activations[0], max(offsets)
        has_constants = len(tensors_in((call.args, call.kwargs))) > len(activations)
        has_features_last = offset + len(self._layout.sizes) < x.dim()
        ignores_axes = call.name in ELEMENTWISE and not has_constants
        if len(offsets) > 1 or not (ignores_axes or (call.name == "linear" and has_features_last)):
            raise self._layout.make_mixing_error()
        return offset

    def _renumber_dims(self, call: Call) -> tuple[Sequence[Any], dict[str, Any]]:
        """The call's arguments as they would be for [batch, ...], which handlers expect."""
        x = self._find_activations(call)[0]
        if call.name not in TAKES_DIM or self._layout.count_leading_axes(x) == 1:
            return call.args, call.kwargs
        rank = x.dim() + 1 if call.name == "stack" else x.dim()
        args, kwargs = list(call.args), dict(call.kwargs)
        if len(args) > 1:
            args[1] = self._layout.without_time_axis(args[1], rank)
        for keyword in kwargs.keys() & {"dim", "axis"}:
            kwargs[keyword] = self._layout.without_time_axis(kwargs[keyword], rank)
        return args, kwargs

    def _add_by_probing(self, call: Call, outputs: Sequence[Tensor]) -> list[Node] | None:
        """Add a node for each output, if all are linear in the call's one activation."""
        x, *others = self._find_activations(call)
        if call.name in _TEMPLATE_FUNCTIONS:  # only the shape of the second argument matters
            others = []
        source = self.get_origin(x)
        if call.name == "getitem" and self._layout.slices_time(x, call.args[1]):
            raise self._layout.make_mixing_error()
        if call.name == "setitem":
            return None
        if any(other is not x for other in others) or not isinstance(source, Node):
            return None
        nodes = []
        for index, output in enumerate(outputs):
            node = self._probe(call, x, source, output, index)
            if node is None:
                return None
            if node.kind == "reshape":
                node = self._add_reshape(source, node.shape, node.layer)
            else:
                self._add_node(node, "rearrange" if node.kind == "rearrange" else call.name)
            nodes.append(node)
        return nodes

    def _probe(self, call: Call, x: Tensor, source: Node, output: Any, index: int) -> Node | None:
        """Try each place where the output may have its batch."""
        if not isinstance(output, Tensor):
            return None
        for offset in self._layout.find_offsets(output):
            probe = CallProbe(call, x, self._layout, (self.get_offset(x), offset), index)
            with suppress(UnsupportedCallError):
                node = probe.make_node(source)
                self._offsets[id(output)] = offset
                return node
        raise self._layout.make_mixing_error()

    def _find_activations(self, call: Call) -> list[Tensor]:
        tensors = tensors_in((call.args, call.kwargs))
        return [tensor for tensor in tensors if self.get_origin(tensor) is not None]

    def _add_reshape(
        self, source: Node, shape: tuple[int, ...], layer: nn.Module | None = None
    ) -> Node:
        """Return a node with the same values in the given shape, adding one only if needed.

        `layer` does that for samples of any size. Without it, only flattening holds for others.
        """
        if shape == source.shape:
            return source
        is_flattened = len(source.shape) > 1
        if is_flattened and len(shape) == 1:
            layer = nn.Flatten()
        elif layer is None:
            layer = Reshape(shape)
        node = Node("reshape", layer, [source], shape)
        self._add_node(node, "flatten" if is_flattened else "unflatten")
        if is_flattened and len(shape) != 1:
            # Saved state_dicts number the later layers as if this were a flatten and an unflatten.
            self._used_names.add(self._choose_name("unflatten"))
        return node

    def _add_node(self, node: Node, operation: str) -> None:
        for source in node.inputs:
            if not source.location and source.kind != "input":  # a handler has made it too
                self._add_node(source, source.name or source.kind)
        node.name = self._choose_name(operation)
        node.location = self._describe_location(operation)
        node.path, _ = self._module_stack[-1]
        if node.kind == "scale":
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


def _stacks_in_front(call: Call, output: Tensor) -> bool:
    dim = call.args[1] if len(call.args) > 1 else call.kwargs.get("dim", call.kwargs.get("axis", 0))
    return bool(call.args) and dim % output.dim() == 0


def _make_squeeze(shape: tuple[int, ...], new_shape: tuple[int, ...]) -> nn.Module:
    """Return a layer that removes the dimensions which a reduction has left with size 1."""
    dims = []
    remaining = list(new_shape)
    for dim, size in enumerate(shape, start=1):
        if remaining[:1] == [size]:
            remaining.pop(0)
        else:
            dims.append(dim)
    return TorchCall("torch", "squeeze", (Slot("input"), dims), {}, {})


def _explain_unsupported(name: str) -> str:
    if "attention" in name or name in ("bmm", "einsum"):
        subject = "attention"
    elif name in _COMPARISONS:
        subject = "a comparison"
    else:
        subject = "this operation"
    return (
        f"{subject} has no supported equivalent; write it with linear operations, pooling and "
        "ReLUs or neurons, or train the network without it"
    )


def _find_user_line() -> str | None:
    """Return the innermost line of the user's code that is running inside the recorded module."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not CallRecorder.run.__code__:
        if not is_library_code(frame):
            return f"{Path(frame.f_code.co_filename).name} line {frame.f_lineno}"
        frame = frame.f_back
    return None
