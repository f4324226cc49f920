"""Runs a module once, and records a node for each call to torch that depends on its input."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import tensors_in
from .._torch_utils import no_autocast
from ..backends import backend
from ..core.call_context import set_context
from ..encoding import (
    BernoulliEncoder,
    ConstantEncoder,
    LatencyEncoder,
    PixelEncoder,
    PoissonEncoder,
)
from .batch_layout import BatchLayout
from .call_probing import Call, as_sequence
from .call_site import CallSite
from .errors import TraceError, UnsupportedCallError
from .neuron_calls import NeuronCallRouter, find_output_shape, stand_in_for_neuron
from .node_builder import TEMPLATE_FUNCTIONS, NodeBuilder, Origin
from .nodes import Node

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
# These take only a shape, dtype or device from their first argument.
_CONSTANT_FACTORIES = re.compile(r"(zeros|ones|full)_like|new_(zeros|ones|full|tensor)")

# These add the time axis, which a traced network's input has already.
_ENCODERS = (BernoulliEncoder, ConstantEncoder, LatencyEncoder, PixelEncoder, PoissonEncoder)


class CallRecorder(TorchFunctionMode):
    """Records one run of one module. Afterwards, `graph` has every node, even the unused ones."""

    def __init__(
        self, x: Tensor, layout: BatchLayout, is_reserved_name: Callable[[str], bool]
    ) -> None:
        super().__init__()
        self._layout = layout
        self._is_paused = False
        self._input = x.clone()  # the module may change it in place
        self._site = CallSite(CallRecorder.run.__code__)
        self.graph = NodeBuilder(self._input, layout, self._site, is_reserved_name)

    def run(self, module: nn.Module) -> Any:
        """Call the module on the input while recording, and return its result."""
        router = NeuronCallRouter(module, self)
        with (
            self._site.tracking(module),
            no_autocast(self._input),
            backend("reference"),  # an event-driven layer would hide its weights
            set_context(router=router, is_probing=True),
            self,
        ):
            return module(self._input)

    def add_neuron(self, neuron: nn.Module, path: str, x: Tensor) -> Tensor:
        """Record the neuron's call on x [T, batch, ...], and return a stand-in for its output."""
        origin = self.graph.get_origin(x)
        if origin is None:
            origin = self._site.make_error(
                "a neuron", "its input is a constant; feed it from the input"
            )
        elif isinstance(origin, Node) and (
            x.shape[:2] != self._layout.sizes or self.graph.get_offset(x)
        ):
            origin = self._site.make_error("a neuron", "its input must be [T, batch, ...]")
        self._is_paused = True
        try:
            with set_context(router=None, in_custom_forward=(neuron,)):
                shape = tuple(find_output_shape(neuron, x[0])[1:])
            output = stand_in_for_neuron(x.flatten(0, 1), shape).unflatten(0, x.shape[:2])
        finally:
            self._is_paused = False
        if isinstance(origin, Node):
            origin = Node("neuron", neuron, [origin], shape)
            self.graph.add_node(origin, "neuron")
            origin.path = path
        self.graph.activations[id(output)] = (output, origin)
        return output

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        input_origins = self._find_origins((args, kwargs))
        if not input_origins or self._is_paused:
            return function(*args, **kwargs)

        if self._site.is_inside(_ENCODERS):
            raise self._site.make_error(
                "the encoding",
                "the network must take input that is already [T, batch, ...]; pass a module with "
                "only the layers after the encoder, and give that the encoder's output",
            )
        full_name = _get_function_name(function)
        if full_name in _VALUE_READERS and not self._site.is_in_hook:  # a hook may log a value
            raise self._site.make_error(
                "a branch on data",
                "the code reads the value of an activation in Python, which cannot be traced; "
                "make it run the same operations for every input, and log values in a hook",
            )
        name = full_name.strip("_")
        if "dropout" in name:
            return args[0] if args else kwargs["input"]

        recorded_args = args
        if args and isinstance(args[0], Tensor) and self.graph.get_origin(args[0]) is None:
            recorded_args = (args[0].clone(), *args[1:])  # `total += x` overwrites the constant
        result = function(*args, **kwargs)
        if _CONSTANT_FACTORIES.fullmatch(name):
            return result
        if name in TEMPLATE_FUNCTIONS and self.graph.get_origin(args[0]) is None:
            return result
        outputs = [args[0]] if name == "setitem" else as_sequence(result)
        if any(isinstance(output, Tensor) for output in outputs):
            self._record(Call(function, name, recorded_args, kwargs), input_origins, outputs)
        return result

    def _find_origins(self, arguments: Any) -> list[Origin]:
        """Return the origins of all activations in nested tuples, lists and dicts."""
        origins = [self.graph.get_origin(tensor) for tensor in tensors_in(arguments)]
        return [origin for origin in origins if origin is not None]

    def _record(self, call: Call, input_origins: list[Origin], outputs: Sequence[Any]) -> None:
        """Store the origin of each tensor that the call returned."""
        origins: Sequence[Origin]
        earlier_errors = [origin for origin in input_origins if isinstance(origin, TraceError)]
        if earlier_errors:
            origins = [earlier_errors[0]] * len(outputs)
        else:
            try:
                origins = self.graph.add_call(call, outputs)
            except UnsupportedCallError as reason:
                origins = [self._site.make_error(call.name, str(reason))] * len(outputs)

        for output, origin in zip(outputs, origins, strict=True):
            if not isinstance(output, Tensor):
                continue
            previous_origin = self.graph.get_origin(output)
            was_changed_in_place = previous_origin is not None and previous_origin is not origin
            if was_changed_in_place:
                self._invalidate_views(output, call.name)
            self.graph.activations[id(output)] = (output, origin)

    def _invalidate_views(self, tensor: Tensor, operation: str) -> None:
        """Mark all views of a tensor that was changed in place, whose nodes are now out of date."""
        error = self._site.make_error(
            operation, "it writes to a view; use the out-of-place operation"
        )
        for key, (other, _) in self.graph.activations.items():
            if other.untyped_storage().data_ptr() == tensor.untyped_storage().data_ptr():
                self.graph.activations[key] = (other, error)


def _get_function_name(function: Any) -> str:
    name = getattr(function, "__name__", str(function))
    if name == "__get__":  # a property, such as `x.data`
        return function.__self__.__name__
    return name
