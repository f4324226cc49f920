"""What each of torch's functions becomes. Arguments are named as torch names them.

A handler gets a `Node` for each activation and a tensor for each constant, and returns a node.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..synapses.scale_and_rearrange import Scale
from .nodes import Kind, Node


class Unconvertible(Exception):
    """Says why, and what to do. The tracer adds where."""


def _weighted(layer: Any, x: Node, weight: Any, bias: Any) -> Node:
    if isinstance(weight, Node) or isinstance(bias, Node) or not isinstance(x, Node):
        raise Unconvertible(_PRODUCT)
    layer.weight = nn.Parameter(weight.detach().clone())
    layer.bias = nn.Parameter(
        weight.new_zeros(len(weight)) if bias is None else bias.detach().clone()
    )
    return Node("weights", layer, [x])


_PRODUCT = "a product of two activations, as in attention or a gate, has no spiking form here"


def _convolution(
    input: Node,
    weight: Any,
    bias: Any = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Node:
    outputs, inputs, *kernel = weight.shape
    if isinstance(weight, Node) or len(input.shape) != len(kernel) + 1:
        raise Unconvertible("a convolution needs fixed weights, and input [batch, channels, ...]")
    kind = getattr(nn, f"Conv{len(kernel)}d")
    layer = kind(
        inputs * groups, outputs, tuple(kernel), stride, padding, dilation, groups, device="meta"
    )
    return _weighted(layer, input, weight, bias)


def _linear(input: Node, weight: Any, bias: Any = None) -> Node:
    if isinstance(weight, Node) or weight.dim() != 2:
        raise Unconvertible(_PRODUCT)
    return _weighted(nn.Linear(weight.shape[1], len(weight), device="meta"), input, weight, bias)


def _matmul(input: Node, other: Any) -> Node:
    return _linear(input, other if isinstance(other, Node) else other.t())


def _scaled(x: Node, scale: Any = 1.0, shift: Any = 0.0) -> Node:
    both = [torch.as_tensor(part, dtype=torch.float64).detach().cpu() for part in (scale, shift)]
    both = [p[0] if p.dim() > len(x.shape) and (p == p[:1]).all() else p for p in both]
    if torch.broadcast_shapes(x.shape, *(part.shape for part in both)) != x.shape:
        raise Unconvertible("its constant is larger than a sample")
    return Node("scale", Scale(*(part.clone() for part in both)), [x])


def _batch_norm(
    input: Node,
    running_mean: Any,
    running_var: Any,
    weight: Any = None,
    bias: Any = None,
    training: bool = False,
    momentum: Any = None,
    eps: float = 1e-5,
) -> Node:
    if training or running_var is None:
        raise Unconvertible("it uses each batch's statistics; train it with track_running_stats")
    scale = (running_var.double() + eps).rsqrt() * (1 if weight is None else weight)
    shift = (0 if bias is None else bias) - running_mean * scale
    return _scaled(
        input, *(part.view(-1, *[1] * (len(input.shape) - 1)) for part in (scale, shift))
    )


def _add(input: Any, other: Any, *, alpha: float = 1) -> Node:
    if not isinstance(input, Node):
        return _scaled(other, alpha, input)
    if not isinstance(other, Node):
        return _scaled(input, shift=other * alpha)
    if input.shape != other.shape:
        raise Unconvertible("it adds activations of two shapes; expand the smaller one first")
    if alpha != 1:
        (other := _scaled(other, alpha)).shape = input.shape
    return Node("sum", torch.add, [input, other])


def _multiply(input: Any, other: Any) -> Node:
    if isinstance(input, Node) and isinstance(other, Node):
        raise Unconvertible(_PRODUCT)
    return _scaled(input, other) if isinstance(input, Node) else _scaled(other, input)


def _divide(input: Any, other: Any, *, rounding_mode: Any = None) -> Node:
    if isinstance(other, Node) or rounding_mode:
        raise Unconvertible("only a plain division by a constant has a spiking form")
    return _scaled(input, 1 / torch.as_tensor(other, dtype=torch.float64))


def _clamp(input: Node, min: Any = None, max: Any = None) -> Node:
    if not isinstance(min, int | float) or min or not isinstance(max, int | float | None):
        raise Unconvertible("only a clamp from 0 up is a ReLU; use one, and train again")
    return Node(
        "relu", partial(torch.clamp, min=0, max=math.inf if max is None else float(max)), [input]
    )


def _hardtanh(input: Node, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> Node:
    return _clamp(input, min_val, max_val)


def _pool(kind: Kind, name: str, input: Node, *args: Any, **options: Any) -> Node:
    if name.startswith("MaxPool"):  # whose module and function order their last two otherwise
        options |= zip(("ceil_mode", "return_indices"), args[4:], strict=False)
        args = args[:4]
    layer = getattr(nn, name)(*args, **options)
    if getattr(layer, "return_indices", False) or len(input.shape) != int(name[-2]) + 1:
        raise Unconvertible("a pool must take [batch, channels, ...], and give no indices")
    return Node(kind, layer, [input])


def _reduction(
    kind: Kind, input: Node, dim: Any = None, keepdim: bool = False, **others: Any
) -> Node:
    """Over the last dimensions, it is a pool of that size. The tracer drops them, if need be."""
    rank, dim = len(input.shape) + 1, others.get("axis", dim)
    if isinstance(dim, Node | Tensor):
        raise Unconvertible("an elementwise maximum has no spiking form here; use a ReLU or a pool")
    dims = {d % rank for d in ([dim] if isinstance(dim, int) else dim or [0])}
    if min(dims) < 2 or rank > 5:
        raise Unconvertible("only one over the dimensions after the channels is a pool")
    size = [1 if d in dims else input.shape[d - 1] for d in range(2, rank)]
    name = f"Adaptive{'Max' if kind == 'max' else 'Avg'}Pool{rank - 2}d"
    return Node(kind, getattr(nn, name)(size), [input], (input.shape[0], *size))


def _sum(input: Node, *args: Any, **options: Any) -> Node:
    mean = _reduction("mean", input, *args, **options)
    (node := _scaled(mean, math.prod(input.shape) / math.prod(mean.shape))).shape = mean.shape
    return node


def _join(tensors: list[Any], dim: int = 0, *, axis: int | None = None) -> Node:
    if not all(isinstance(part, Node) for part in tensors):
        raise Unconvertible("it joins a constant to the activations")
    rank = len(tensors[0].shape) + 1
    if (dim := (dim if axis is None else axis) % rank - rank) == -rank:
        raise Unconvertible("it joins along the batch, which mixes samples")
    return Node("join", Join(dim), list(tensors))


class Join:
    def __init__(self, dim: int) -> None:
        self.dim = dim  # from the end, which is the same with time in front

    def __call__(self, *parts: Tensor) -> Tensor:
        return torch.cat(parts, self.dim)


def _softmax(kind: Any, input: Node, dim: int | None = None, *_: Any, **__: Any) -> Node:
    if (dim := (1 if dim is None else dim) % (len(input.shape) + 1)) == 0:
        raise Unconvertible("it works along the batch, which mixes samples; give it dim=1")
    return Node("readout", kind(dim), [input])


def _each(names: str, handler: Callable[..., Node]) -> dict[str, Callable[..., Node]]:
    return dict.fromkeys(names.split(), handler)


# By a function's name without its underscores, which mark operators and work in place.
HANDLERS: dict[str, Callable[..., Node]] = {
    **_each("conv1d conv2d conv3d", _convolution),
    **_each("matmul mm", _matmul),
    **_each("add iadd radd", _add),
    **_each("sub isub subtract", lambda input, other, alpha=1: _add(input, other, alpha=-alpha)),
    **_each("mul imul rmul multiply", _multiply),
    **_each("div idiv truediv itruediv divide true_divide", _divide),
    **_each("clamp clip clamp_min", _clamp),
    **_each("cat concat concatenate", _join),
    "linear": _linear,
    "batch_norm": _batch_norm,
    "rsub": lambda input, other: _add(other, input, alpha=-1),
    "neg": lambda input: _scaled(input, -1),
    "relu": lambda input, inplace=False: _clamp(input, 0),
    "relu6": lambda input, inplace=False: _clamp(input, 0, 6),
    "hardtanh": _hardtanh,
    "mean": partial(_reduction, "mean"),
    "sum": _sum,
    "hstack": partial(_join, dim=1),
    **_each("max amax", partial(_reduction, "max")),
    "softmax": partial(_softmax, nn.Softmax),
    "log_softmax": partial(_softmax, nn.LogSoftmax),
    "sigmoid": lambda input: Node("readout", nn.Sigmoid(), [input]),
    "tanh": lambda input: Node("readout", nn.Tanh(), [input]),
}
for _axes in ("1d", "2d", "3d"):
    HANDLERS |= {
        f"max_pool{_axes}": partial(_pool, "max", f"MaxPool{_axes}"),
        f"avg_pool{_axes}": partial(_pool, "mean", f"AvgPool{_axes}"),
        f"adaptive_max_pool{_axes}": partial(_pool, "max", f"AdaptiveMaxPool{_axes}"),
        f"adaptive_avg_pool{_axes}": partial(_pool, "mean", f"AdaptiveAvgPool{_axes}"),
    }

# These only move values about, which the tracer sees by passing numbered ones through them.
MOVES = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze", "unsqueeze"),
    *("permute", "transpose", "movedim", "swapaxes", "getitem", "narrow", "chunk", "split", "flip"),
    *("pad", "expand", "expand_as", "repeat", "interpolate", "pixel_shuffle", "channel_shuffle"),
}
COPIES = {
    "contiguous",
    "clone",
    "detach",
    "to",
    "float",
    "double",
    "type",
    "type_as",
    "data",
    "cpu",
}
