"""An ANN's graph, from the calls to torch that its own `forward` makes on real samples."""

import inspect
import math
import re
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._private_api import is_compiled_module, map_tensors
from .._torch_utils import copy_module, no_autocast
from ..containers import Sequential
from ..core.nested_steps import contains_neurons
from ..synapses.scale_and_rearrange import Rearrange, Scale
from .nodes import Node, evaluated, pooled_first
from .operations import COPIES, HANDLERS, MOVES, Unconvertible

_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(__file__).parent.parent))
_READS = {
    "bool",
    "item",
    "int",
    "float",
    "index",
    "tolist",
    "numpy",
    "array",
    "is_nonzero",
    "equal",
}
_OF_SHAPE_ALONE = re.compile(r"(zeros|ones|full)_like|new_(zeros|ones|full|tensor)")
_LIKE = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
_RESERVED = re.compile(r"^output$|_(scale|sum|sign|mean|change)$")  # the builder's own names
_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne"}
_ADVICE = (
    "write it with Linear, Conv, batch norm, ReLU, pooling, + and cat, or train the ANN without it"
)


class _Tracer(TorchFunctionMode):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.batch, self.like = len(x), x
        self.nodes = [Node("input", None, [], tuple(x.shape[1:]), "input")]
        # The tensors are kept so that no other gets their id. A text says why there is no node.
        self.known: dict[int, tuple[Tensor, Node | str]] = {id(x): (x, self.nodes[0])}
        self.modules: list[tuple[str, nn.Module]] = []
        self.names: Counter[str] = Counter(["input"])

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, tensors = kwargs or {}, list[Tensor]()
        map_tensors(tensors.append, (args, kwargs))
        if not (sources := [self.known[id(t)][1] for t in tensors if id(t) in self.known]):
            return function(*args, **kwargs)
        spelled = getattr(function, "__name__", str(function))
        name = function.__self__.__name__ if spelled == "__get__" else spelled.strip("_")
        if name in _READS and spelled not in ("float", "int", "bool"):
            raise ValueError(
                f"cannot convert {self.place('a branch on data')}: the ANN reads an activation's "
                "value, which a spiking network knows only after many steps; take one way "
                "for all input"
            )
        if "dropout" in name:
            return args[0] if args else kwargs["input"]
        result = function(*args, **kwargs)
        outputs = result if isinstance(result, tuple | list) else [result]
        outputs = [args[0]] if name == "setitem" else outputs
        if _OF_SHAPE_ALONE.fullmatch(name) or (name in _LIKE and id(args[0]) not in self.known):
            return result
        # A refusal waits until its value reaches the output: it may only be logged.
        refusal = next((source for source in sources if isinstance(source, str)), None)
        made: list[Any] = [refusal] * len(outputs)
        if refusal is None and any(isinstance(output, Tensor) for output in outputs):
            try:
                made = self._made(function, name, args, kwargs, outputs)
            except Unconvertible as cause:
                made = [f"cannot convert {self.place(name)}: {cause}"] * len(outputs)
        for output, node in zip(outputs, made, strict=True):
            if isinstance(output, Tensor):
                if id(output) in self.known and self.known[id(output)][1] is not node:
                    self._written(output, name)
                self.known[id(output)] = output, node
        return result

    def _written(self, tensor: Tensor, function: str) -> None:
        """A change in place shows in each view, whose node does not know of it."""
        cause = f"cannot convert {self.place(function)}: it writes to a view; do not work in place"
        for key, (other, _) in self.known.items():
            if other.untyped_storage().data_ptr() == tensor.untyped_storage().data_ptr():
                self.known[key] = other, cause

    def _made(self, function: Any, name: str, args: Any, kwargs: Any, outputs: Any) -> list[Any]:
        given, options = map_tensors(lambda t: self.known.get(id(t), (t, t))[1], (args, kwargs))
        if name in COPIES and isinstance(given[0], Node) and outputs[0].is_floating_point():
            return [given[0]]
        if any(isinstance(module, nn.MultiheadAttention) for _, module in self.modules):
            name = "attention"
        if name in MOVES and args and isinstance(given[0], Node):
            return self._moved(function, args, kwargs, given[0])
        if name not in HANDLERS:
            is_attention = "attention" in name or name in ("bmm", "einsum")
            what = "attention" if is_attention else "a comparison" if name in _COMPARISONS else "it"
            raise Unconvertible(f"{what} has no spiking form here; {_ADVICE}")
        try:
            node = HANDLERS[name](*given, **options)
        except TypeError:
            raise Unconvertible("it is called with arguments that are not supported") from None
        shape = tuple(outputs[0].shape[1:])
        self._add(node, node.shape or shape, name)
        indices = [f"cannot convert {self.place(name)}: its indices have no spiking form"]
        return [self._reshaped(node, shape), *indices * (len(outputs) - 1)]

    def _moved(self, function: Any, args: Any, kwargs: Any, source: Node) -> list[Node]:
        size, device = math.prod(source.shape), args[0].device
        numbered = torch.arange(1, self.batch * size + 1, dtype=torch.float64, device=device)
        result, nodes = function(numbered.view(args[0].shape), *args[1:], **kwargs), []
        for moved in result if isinstance(result, tuple | list) else [result]:
            if moved.dim() == 0 or len(moved) != self.batch:
                raise Unconvertible("it moves the batch, which has to stay the first dimension")
            starts = size * torch.arange(self.batch, device=device).view(
                -1, *[1] * (moved.dim() - 1)
            )
            own = torch.where(moved == 0, 0, moved - starts)
            if (own != own[0]).any() or (own % 1).any() or own.min() < 0 or own.max() > size:
                raise Unconvertible(
                    "it mixes samples or values; pad with zeros, and resize by nearest neighbours"
                )
            if torch.equal(own[0].flatten(), numbered[:size]):
                nodes.append(self._reshaped(source, tuple(own.shape[1:])))
            else:
                node = Node("moved", Rearrange(own[0].long().clone()), [source])
                nodes.append(self._add(node, tuple(own.shape[1:]), "rearrange"))
        return nodes

    def _reshaped(self, node: Node, shape: tuple[int, ...]) -> Node:
        if node.shape != shape and len(node.shape) > 1:
            node = self._add(Node("moved", nn.Flatten(), [node]), (math.prod(shape),), "flatten")
        if node.shape != shape:
            layer = nn.Unflatten(1, shape) if shape else nn.Flatten(0)
            node = self._add(Node("moved", layer, [node]), shape, "unflatten")
        return node

    def _add(self, node: Node, shape: tuple[int, ...], function: str) -> Node:
        for source in node.inputs:
            if not source.name:  # a handler's own
                self._add(source, source.shape, source.kind)
        path, module = self.modules[-1]
        is_leaf = path and not any(
            name != "parametrizations" for name, _ in module.named_children()
        )
        stem = re.sub(r"\W", "_", path if is_leaf else f"{path}.{function}".lstrip("."))
        stem = f"layer{stem}" if stem[0].isdecimal() else stem
        stem += "_" * bool(hasattr(Sequential(), stem) or _RESERVED.search(stem))
        while self.names[name := stem + f"_{self.names[stem] + 1}" * (stem in self.names)]:
            self.names[stem] += 1
        self.names.update({name, stem})
        node.shape, node.name, node.place = shape, name, self.place(function)
        if isinstance(node.layer, Scale):
            node.layer.to(self.like)
        self.nodes.append(node)
        return node

    def place(self, function: str) -> str:
        path, module = self.modules[-1]
        where = f"{path} ({type(module).__name__})" if path else f"{type(module).__name__}.forward"
        frame = inspect.currentframe()
        while frame and frame.f_code.co_filename.startswith(_LIBRARIES):
            is_ours = frame.f_code is _followed.__code__
            frame = None if is_ours else frame.f_back
        line = f", at {Path(frame.f_code.co_filename).name} line {frame.f_lineno}" if frame else ""
        return f"{function} in {where}{line}"


@torch.no_grad()
def trace_network(ann: nn.Module, x: Tensor) -> list[Node]:
    """The nodes that the output needs, in order, for samples like x [batch, ...]."""
    ann = _own_copy(ann)
    # Sizes that a `squeeze` keeps, and that tell a fixed batch from a free one.
    first, second = (x[torch.arange(size) % len(x)] for size in (3, 2))
    tracer, output = _followed(ann, first)
    if not isinstance(last := tracer.known.get(id(output), (output, None))[1], Node):
        raise ValueError(last or "the ANN's output is not computed from its input by torch")
    needed = {last}
    for node in reversed(tracer.nodes):
        needed.update(node.inputs if node in needed else ())
    nodes = pooled_first([node for node in tracer.nodes if node in needed])
    _check(nodes, ann, second)
    return nodes


def _followed(ann: nn.Module, x: Tensor) -> tuple[_Tracer, Tensor]:
    tracer = _Tracer(given := x.clone())
    with ExitStack() as stack:
        for path, module in ann.named_modules():
            _watch(stack, tracer.modules, path, module)
        with no_autocast(x), tracer:
            return tracer, _only_output(ann(given))


def _own_copy(ann: Any) -> nn.Module:
    if any(isinstance(module, torch.jit.ScriptModule) for module in ann.modules()):
        raise ValueError("TorchScript hides its operations; pass the module that it was made from")
    for path, module in ann.named_modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            raise ValueError(
                f"cannot convert {path} (Embedding): indices have no spiking form; convert the "
                "layers after it, with its output as the samples"
            )
    if contains_neurons(ann):
        raise ValueError(f"this {type(ann).__name__} holds neurons already; pass the ANN")
    while is_compiled_module(ann) or isinstance(
        ann, nn.DataParallel | nn.parallel.DistributedDataParallel
    ):
        ann = next(ann.children())
    return copy_module(ann).eval()


def _watch(stack: ExitStack, modules: list[Any], path: str, module: nn.Module) -> None:
    def leave(*_: Any) -> None:
        modules.pop()

    enter = module.register_forward_pre_hook(
        lambda *_: modules.append((path, module)), prepend=True
    )
    stack.enter_context(enter)
    stack.enter_context(module.register_forward_hook(leave))


def _only_output(result: Any) -> Tensor:
    with suppress(AttributeError):
        result = result.logits
    if not isinstance(result, Tensor):
        raise ValueError(
            f"the ANN returns a {type(result).__name__}; wrap it in a module that gives one tensor"
        )
    return result


def _check(nodes: list[Node], ann: nn.Module, x: Tensor) -> None:
    readouts: dict[Node, Node] = {}  # of each node that is one, or comes after one
    for node in nodes:
        earlier = next((readouts[source] for source in node.inputs if source in readouts), None)
        if earlier and node.kind not in ("moved", "scale"):
            raise ValueError(
                f"cannot convert {earlier.place}: it has a spiking form only as the last "
                f"operation, not within the network or its attention; {_ADVICE}"
            )
        if earlier or node.kind == "readout":
            readouts[node] = earlier or node
    if not any(node.kind == "relu" for node in nodes):
        raise ValueError(f"this {type(ann).__name__} has no ReLU to turn into neurons")
    with no_autocast(x):
        expected = _followed(ann, x)[1]
        *_, (_, found) = evaluated(nodes, x)
    if not expected.isfinite().all():
        raise ValueError("the ANN's output holds NaN or infinity on these samples; check both")
    allowed = max(1e-2, 8 * torch.finfo(x.dtype).eps) * expected.float().norm()
    if found.shape != expected.shape or (found - expected).float().norm() > allowed:
        raise ValueError(
            f"cannot convert this {type(ann).__name__}: its output is not that of its traced calls "
            "to torch. It may draw random numbers, or keep state"
        )
