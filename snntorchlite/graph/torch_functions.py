"""The torch functions that can be traced, and the node that each of them becomes.

A handler receives the arguments of a call to torch, in which every activation has been replaced by
its `Node`; constants remain tensors or numbers. It returns a new node, or raises
`UnsupportedCallError`. Its parameters have torch's names, because calls may use keywords.

The recorder names the new node, and gives it the shape of the call's result unless it has a shape
already. A handler that needs two nodes gives the inner one a shape and the name of its operation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..synapses.scale_and_rearrange import Scale
from .errors import UnsupportedCallError
from .nodes import Kind, Node

_NO_PRODUCTS = (
    "a product of two activations, as in attention or a gate, is not supported; multiply by "
    "fixed weights or constants only"
)


class _Concatenate:
    """Concatenates along `dim`, which is negative so that leading dimensions do not matter."""

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def __call__(self, *parts: Tensor) -> Tensor:
        return torch.cat(parts, self.dim)


def _make_weights_node(layer: nn.Module, input: Any, weight: Tensor, bias: Any) -> Node:
    """Give the layer copies of the weight and bias. A missing bias becomes zeros."""
    if isinstance(bias, Node) or not isinstance(input, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    if bias is None:
        bias = weight.new_zeros(len(weight))
    layer.weight = nn.Parameter(weight.detach().clone())
    layer.bias = nn.Parameter(bias.detach().clone())
    return Node("weights", layer, [input])


def _convolution(
    input: Node,
    weight: Tensor | Node,
    bias: Tensor | Node | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] | str = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
) -> Node:
    if isinstance(weight, Node) or len(input.shape) != weight.dim() - 1:
        raise UnsupportedCallError(
            "a convolution needs fixed weights, and input of shape [batch, channels, ...]"
        )
    out_channels, channels_per_group, *kernel_size = weight.shape
    layer_class = getattr(nn, f"Conv{len(kernel_size)}d")
    layer = layer_class(
        channels_per_group * groups,
        out_channels,
        tuple(kernel_size),
        stride,
        padding,
        dilation,
        groups,
        device="meta",  # skips the random initialisation
    )
    return _make_weights_node(layer, input, weight, bias)


def _linear(input: Node, weight: Tensor | Node, bias: Tensor | Node | None = None) -> Node:
    if isinstance(weight, Node) or weight.dim() != 2:
        raise UnsupportedCallError(_NO_PRODUCTS)
    out_features, in_features = weight.shape
    layer = nn.Linear(in_features, out_features, device="meta")
    return _make_weights_node(layer, input, weight, bias)


def _matmul(input: Node, other: Tensor | Node) -> Node:
    if isinstance(other, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    return _linear(input, other.t())


def _make_scale_node(input: Node, scale: Tensor | float = 1.0, shift: Tensor | float = 0.0) -> Node:
    """Return a node for input · scale + shift."""
    scale = _copy_constant(scale, input.shape)
    shift = _copy_constant(shift, input.shape)
    if torch.broadcast_shapes(input.shape, scale.shape, shift.shape) != input.shape:
        raise UnsupportedCallError(
            "its constant is larger than one sample; use one that broadcasts to a sample's shape"
        )
    return Node("scale", Scale(scale, shift), [input], input.shape)


def _copy_constant(value: Tensor | float, sample_shape: tuple[int, ...]) -> Tensor:
    """Copy a constant as float64, and drop its batch dimension if all its samples are equal."""
    constant = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    if constant.dim() > len(sample_shape) and (constant == constant[:1]).all():
        constant = constant[0]
    return constant.clone()


def _batch_norm(
    input: Node,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float | None = None,
    eps: float = 1e-5,
) -> Node:
    if training or running_mean is None or running_var is None:
        raise UnsupportedCallError(
            "it uses the statistics of each batch; train it with track_running_stats=True"
        )
    scale = (running_var.double() + eps).rsqrt()
    if weight is not None:
        scale = scale * weight
    shift = (0 if bias is None else bias) - running_mean * scale
    per_channel_shape = [-1] + [1] * (len(input.shape) - 1)
    return _make_scale_node(input, scale.view(per_channel_shape), shift.view(per_channel_shape))


def _add(input: Any, other: Any, *, alpha: float = 1) -> Node:
    """Return a node for input + alpha · other. Either operand may be a constant."""
    if not isinstance(input, Node):
        return _make_scale_node(other, scale=alpha, shift=input)
    if not isinstance(other, Node):
        return _make_scale_node(input, shift=other * alpha)
    if input.shape != other.shape:
        raise UnsupportedCallError(
            "it adds activations of different shapes; expand the smaller one first"
        )
    if alpha != 1:
        other = _make_scale_node(other, alpha)
        other.name = "scale"
    return Node("add", torch.add, [input, other])


def _subtract(input: Any, other: Any, alpha: float = 1) -> Node:
    return _add(input, other, alpha=-alpha)


def _multiply(input: Any, other: Any) -> Node:
    if not isinstance(input, Node):
        return _make_scale_node(other, input)
    if isinstance(other, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    return _make_scale_node(input, other)


def _divide(input: Node, other: Any, *, rounding_mode: str | None = None) -> Node:
    if isinstance(other, Node) or rounding_mode:
        raise UnsupportedCallError("only division by a constant, without rounding, is supported")
    return _make_scale_node(input, 1 / torch.as_tensor(other, dtype=torch.float64))


def _clamp(input: Node, min: Any = None, max: Any = None) -> Node:
    starts_at_zero = isinstance(min, int | float) and min == 0
    if not starts_at_zero or not isinstance(max, int | float | None):
        raise UnsupportedCallError(
            "a clamp is supported only as a ReLU, from 0 up to an optional number; use a ReLU, "
            "and train again"
        )
    upper_limit = math.inf if max is None else float(max)
    return Node("relu", partial(torch.clamp, min=0, max=upper_limit), [input])


def _hardtanh(input: Node, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> Node:
    return _clamp(input, min_val, max_val)


def _softmax(
    layer_class: type[nn.Module], input: Node, dim: int | None = None, *_: Any, **__: Any
) -> Node:
    if dim is None:
        dim = 1
    dim %= len(input.shape) + 1
    if dim == 0:
        raise UnsupportedCallError("it works along the batch, which mixes samples; give it dim=1")
    return Node("smooth_activation", layer_class(dim), [input])


def _pool(
    kind: Kind, class_name: str, spatial_dims: int, input: Node, *args: Any, **kwargs: Any
) -> Node:
    """Return a node with a pooling module, such as `nn.MaxPool2d` for "MaxPool" and 2."""
    if class_name == "MaxPool":
        # The function and the module take these two arguments in opposite orders.
        kwargs.update(zip(("ceil_mode", "return_indices"), args[4:], strict=False))
        args = args[:4]
    layer = getattr(nn, f"{class_name}{spatial_dims}d")(*args, **kwargs)
    if getattr(layer, "return_indices", False) or len(input.shape) != spatial_dims + 1:
        raise UnsupportedCallError(
            "pooling must take input of shape [batch, channels, ...], and return no indices"
        )
    return Node(kind, layer, [input])


def _reduce(kind: Kind, input: Node, dim: Any = None, keepdim: bool = False, **kwargs: Any) -> Node:
    """Express a maximum or a mean over spatial dimensions as adaptive pooling.

    The node keeps the reduced dimensions with size 1. The recorder removes them if the call did.
    """
    dim = kwargs.get("axis", dim)
    if isinstance(dim, Node | Tensor):
        raise UnsupportedCallError("an elementwise maximum is not supported; use a ReLU or pooling")
    if isinstance(dim, int):
        dim = [dim]
    rank = len(input.shape) + 1
    spatial_dims = range(2, rank)
    # A call without `dim` reduces everything, including the batch.
    reduced_dims = {d % rank for d in dim or range(rank)}
    if not reduced_dims.issubset(spatial_dims) or len(spatial_dims) > 3:
        raise UnsupportedCallError(
            "a reduction is supported only as pooling, over dimensions that come after the batch "
            "and the channels, of which there may be up to three"
        )
    output_size = [1 if d in reduced_dims else input.shape[d - 1] for d in spatial_dims]
    class_name = "AdaptiveMaxPool" if kind == "max_pool" else "AdaptiveAvgPool"
    layer = getattr(nn, f"{class_name}{len(spatial_dims)}d")(output_size)
    return Node(kind, layer, [input], (input.shape[0], *output_size))


def _sum(input: Node, *args: Any, **kwargs: Any) -> Node:
    """Express a sum as a mean, times the number of values that were averaged."""
    mean = _reduce("avg_pool", input, *args, **kwargs)
    mean.name = "mean"
    return _make_scale_node(mean, math.prod(input.shape) / math.prod(mean.shape))


def _concatenate(tensors: Sequence[Any], dim: int = 0, *, axis: int | None = None) -> Node:
    if not all(isinstance(part, Node) for part in tensors):
        raise UnsupportedCallError("it includes a constant; concatenate activations only")
    if axis is not None:
        dim = axis
    rank = len(tensors[0].shape) + 1
    dim %= rank
    if dim == 0:
        raise UnsupportedCallError(
            "it concatenates along the batch, which mixes samples; use another dimension"
        )
    return Node("concat", _Concatenate(dim - rank), list(tensors))


# The tables below list functions by their names without leading and trailing underscores, so that
# "add" also stands for `add_` and `__add__`.
HANDLERS: dict[str, Callable[..., Node]] = {
    "linear": _linear,
    **dict.fromkeys(["matmul", "mm"], _matmul),
    **dict.fromkeys(["conv1d", "conv2d", "conv3d"], _convolution),
    "batch_norm": _batch_norm,
    **dict.fromkeys(["add", "iadd", "radd"], _add),
    **dict.fromkeys(["sub", "isub", "subtract"], _subtract),
    "rsub": lambda input, other: _subtract(other, input),
    "neg": lambda input: _make_scale_node(input, -1),
    **dict.fromkeys(["mul", "imul", "rmul", "multiply"], _multiply),
    **dict.fromkeys(["div", "idiv", "truediv", "itruediv", "divide", "true_divide"], _divide),
    "relu": lambda input, inplace=False: _clamp(input, 0),
    "relu6": lambda input, inplace=False: _clamp(input, 0, 6),
    **dict.fromkeys(["clamp", "clip", "clamp_min"], _clamp),
    "hardtanh": _hardtanh,
    "softmax": partial(_softmax, nn.Softmax),
    "log_softmax": partial(_softmax, nn.LogSoftmax),
    "sigmoid": lambda input: Node("smooth_activation", nn.Sigmoid(), [input]),
    "tanh": lambda input: Node("smooth_activation", nn.Tanh(), [input]),
    **dict.fromkeys(["max", "amax"], partial(_reduce, "max_pool")),
    "mean": partial(_reduce, "avg_pool"),
    "sum": _sum,
    **dict.fromkeys(["cat", "concat", "concatenate"], _concatenate),
    "hstack": partial(_concatenate, dim=1),
}
for _dims in (1, 2, 3):
    HANDLERS[f"max_pool{_dims}d"] = partial(_pool, "max_pool", "MaxPool", _dims)
    HANDLERS[f"avg_pool{_dims}d"] = partial(_pool, "avg_pool", "AvgPool", _dims)
    HANDLERS[f"adaptive_max_pool{_dims}d"] = partial(_pool, "max_pool", "AdaptiveMaxPool", _dims)
    HANDLERS[f"adaptive_avg_pool{_dims}d"] = partial(_pool, "avg_pool", "AdaptiveAvgPool", _dims)

# These only change the positions of values. They need no handler, because the recorder finds out
# what they do by applying them to a tensor of consecutive numbers.
REARRANGING_FUNCTIONS = {
    "channel_shuffle",
    "chunk",
    "expand",
    "expand_as",
    "flatten",
    "flip",
    "getitem",
    "interpolate",
    "movedim",
    "narrow",
    "pad",
    "permute",
    "pixel_shuffle",
    "repeat",
    "reshape",
    "reshape_as",
    "split",
    "squeeze",
    "swapaxes",
    "transpose",
    "unflatten",
    "unsqueeze",
    "view",
    "view_as",
}

# These return their input's values unchanged, as long as the result has a floating-point type.
IDENTITY_FUNCTIONS = {
    "clone",
    "contiguous",
    "cpu",
    "data",
    "detach",
    "double",
    "float",
    "to",
    "type",
    "type_as",
}
