"""Turns each recorded call to torch into nodes, by its handler or else by experiment."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from .._private_api import map_tensors, tensors_in
from ..synapses.scale_and_rearrange import Reshape
from ..synapses.torch_call import Slot, TorchCall
from .batch_layout import BatchLayout
from .call_probing import Call, CallProbe
from .call_site import CallSite
from .errors import TraceError, UnsupportedCallError
from .nodes import Node
from .torch_functions import ELEMENTWISE, HANDLERS, IDENTITY_FUNCTIONS, TAKES_DIM

# These take only a shape, dtype or device from their second argument.
TEMPLATE_FUNCTIONS = {"to", "type_as", "expand_as", "view_as", "reshape_as"}

_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne"}

# What is known of an activation: the node that computes it, or the reason why there is none. The
# error is raised only if the output depends on that activation, since it may merely be logged.
Origin = Node | TraceError


class NodeBuilder:
    """Holds the graph so far, and the origin of each activation.

    An activation is a tensor that was computed from the input x. Every other tensor is a constant.
    """

    def __init__(
        self,
        x: Tensor,
        layout: BatchLayout,
        site: CallSite,
        is_reserved_name: Callable[[str], bool],
    ) -> None:
        self._input = x
        self._layout = layout
        self._site = site
        self._is_reserved_name = is_reserved_name
        self.nodes = [Node("input", None, [], layout.sample_shape(x), "input")]
        self._used_names = {"input"}
        # Activations by `id`. Each tensor is kept alive so that no other tensor gets its id.
        self.activations: dict[int, tuple[Tensor, Origin]] = {id(x): (x, self.nodes[0])}
        # For an activation whose batch is not first, as after `stack`, the number of earlier axes.
        self._offsets: dict[int, int] = {}

    def get_origin(self, tensor: Tensor) -> Origin | None:
        """Return the origin of an activation, or None for a constant."""
        if id(tensor) not in self.activations:
            return None
        _, origin = self.activations[id(tensor)]
        return origin

    def get_offset(self, tensor: Tensor) -> int:
        return self._offsets.get(id(tensor), 0)

    def add_call(self, call: Call, outputs: Sequence[Tensor]) -> Sequence[Origin]:
        """Add the nodes for a call, and return the origin of each of its outputs."""
        first = call.args[0] if call.args else None
        first_origin = self.get_origin(first) if isinstance(first, Tensor) else None
        if call.name in IDENTITY_FUNCTIONS and first_origin and outputs[0].is_floating_point():
            self._offsets[id(outputs[0])] = self.get_offset(call.args[0])
            return [first_origin]
        if any(isinstance(module, nn.MultiheadAttention) for _, module in self._site.modules):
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
        self.add_node(node, name)
        self._offsets[id(outputs[0])] = offset

        origins: list[Origin] = [
            self._add_reshape(node, output_shape, _make_squeeze(node.shape, output_shape))
        ]
        for _ in outputs[1:]:  # `max` also returns indices
            origins.append(
                self._site.make_error(name, "its indices are not supported; use its values")
            )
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
        if call.name in TEMPLATE_FUNCTIONS:  # only the shape of the second argument matters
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
                self.add_node(node, "rearrange" if node.kind == "rearrange" else call.name)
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
        self.add_node(node, "flatten" if is_flattened else "unflatten")
        if is_flattened and len(shape) != 1:
            # Saved state_dicts number the later layers as if this were a flatten and an unflatten.
            self._used_names.add(self._choose_name("unflatten"))
        return node

    def add_node(self, node: Node, operation: str) -> None:
        for source in node.inputs:
            if not source.location and source.kind != "input":  # a handler has made it too
                self.add_node(source, source.name or source.kind)
        node.name = self._choose_name(operation)
        node.location = self._site.describe(operation)
        node.path, _ = self._site.modules[-1]
        if node.kind == "scale":
            node.layer.to(self._input)  # handlers compute constants in float64 on the CPU
        self._used_names.add(node.name)
        self.nodes.append(node)

    def _choose_name(self, operation: str) -> str:
        """Return an unused name such as "block_conv1", or "block_add" for a call in a container."""
        path, module = self._site.modules[-1]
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
