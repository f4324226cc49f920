"""The torch functions that have a node of their own kind, and how it is made.

A handler receives the arguments of a call to torch, in which every activation has been replaced by
its `Node`; constants remain tensors or numbers. It returns a new node, or raises
`UnsupportedCallError`. Its parameters have torch's names, because calls may use keywords.

The recorder names the new node, and gives it the shape of the call's result unless it has a shape
already. A handler that needs several nodes gives the inner ones their shapes. A call that no
handler takes goes to `call_probing`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..synapses.scale_and_rearrange import Rearrange, Scale
from ..synapses.torch_call import Slot, TorchCall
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
    """Give the layer copies of the weight and bias."""
    if isinstance(bias, Node) or not isinstance(input, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    layer.weight = nn.Parameter(weight.detach().clone())
    layer.register_parameter("bias", None if bias is None else nn.Parameter(bias.detach().clone()))
    return Node("weights", layer, [input])


def _check_convolution(input: Any, weight: Any) -> None:
    has_fixed_weight = isinstance(input, Node) and isinstance(weight, Tensor)
    if not has_fixed_weight or len(input.shape) != weight.dim() - 1:
        raise UnsupportedCallError(
            "a convolution needs fixed weights, and input of shape [batch, channels, ...]"
        )


def _convolution(
    input: Node,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] | str = 0,
    dilation: int | Sequence[int] = 1,
    groups: int = 1,
) -> Node:
    _check_convolution(input, weight)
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


def _transposed_convolution(
    input: Node,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: int | Sequence[int] = 1,
    padding: int | Sequence[int] = 0,
    output_padding: int | Sequence[int] = 0,
    groups: int = 1,
    dilation: int | Sequence[int] = 1,
) -> Node:
    _check_convolution(input, weight)
    in_channels, channels_per_group, *kernel_size = weight.shape
    layer_class = getattr(nn, f"ConvTranspose{len(kernel_size)}d")
    layer = layer_class(
        in_channels,
        channels_per_group * groups,
        tuple(kernel_size),
        stride,
        padding,
        output_padding,
        groups,
        dilation=dilation,
        device="meta",
    )
    return _make_weights_node(layer, input, weight, bias)


def _linear(input: Node, weight: Tensor | Node, bias: Tensor | Node | None = None) -> Node:
    if isinstance(weight, Node) or weight.dim() != 2 or not input.shape:
        raise UnsupportedCallError(_NO_PRODUCTS)
    out_features, in_features = weight.shape
    layer = nn.Linear(in_features, out_features, device="meta")
    return _make_weights_node(layer, input, weight, bias)


def _matmul(input: Node, other: Tensor | Node) -> Node:
    if isinstance(other, Node) or other.dim() != 2:
        raise UnsupportedCallError(_NO_PRODUCTS)
    return _linear(input, other.t())


def _addmm(input: Any, mat1: Any, mat2: Any) -> Node:
    product = _matmul(mat1, mat2)
    product.shape = (mat2.shape[1],)
    return _add(product, input)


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
    """Copy a constant as float64, and drop its batch dimensions if all its samples are equal."""
    constant = torch.as_tensor(value, dtype=torch.float64).detach().cpu()
    while constant.dim() > len(sample_shape) and (constant == constant[:1]).all():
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
    if len(input.shape) != len(other.shape):
        raise UnsupportedCallError(
            "it adds activations with different numbers of dimensions, which mixes samples; add "
            "the missing ones with unsqueeze"
        )
    if alpha != 1:
        other = _make_scale_node(other, alpha)
    return Node("add", torch.add, [input, other])


def _subtract(input: Any, other: Any, alpha: float = 1) -> Node:
    return _add(input, other, alpha=-alpha)


def _multiply(input: Any, other: Any) -> Node:
    if not isinstance(input, Node):
        return _make_scale_node(other, input)
    if isinstance(other, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    return _make_scale_node(input, other)


def _addcmul(input: Any, tensor1: Any, tensor2: Any) -> Node:
    if isinstance(tensor1, Node) and isinstance(input, Tensor) and isinstance(tensor2, Tensor):
        return _make_scale_node(tensor1, tensor2, input)
    if isinstance(tensor1, Tensor) and isinstance(tensor2, Tensor):
        return _add(input, tensor1 * tensor2)
    return _add(input, _multiply(tensor1, tensor2))


def _lerp(input: Any, end: Any, weight: Any) -> Node:
    if isinstance(weight, Node):
        raise UnsupportedCallError(_NO_PRODUCTS)
    parts = [
        _multiply(part, factor) if isinstance(part, Node) else part * factor
        for part, factor in ((input, 1 - weight), (end, weight))
    ]
    return _add(*parts)


def _where(condition: Any, input: Any, other: Any) -> Node:
    if not isinstance(condition, Tensor) or condition.dtype != torch.bool:
        raise UnsupportedCallError("its mask must be a constant, given as the first argument")
    return _lerp(other, input, condition.double())


def _divide(input: Node, other: Any, *, rounding_mode: str | None = None) -> Node:
    if isinstance(other, Node) or rounding_mode:
        raise UnsupportedCallError("only division by a constant, without rounding, is supported")
    return _make_scale_node(input, 1 / torch.as_tensor(other, dtype=torch.float64))


def _clamp(input: Node, min: Any = None, max: Any = None) -> Node:
    min, max = _as_number(min), _as_number(max)
    cuts_at_zero = isinstance(min, int | float) and min == 0
    only_caps = min is None and isinstance(input, Node) and _is_non_negative(input)
    if not (cuts_at_zero or only_caps) or not isinstance(max, int | float | None):
        raise UnsupportedCallError(
            "a clamp is supported only as a ReLU, from 0 up to an optional number; use a ReLU, "
            "and train again"
        )
    upper_limit = math.inf if max is None else float(max)
    if only_caps and input.kind == "relu":  # one layer of neurons serves for both
        upper_limit = input.layer(torch.tensor(upper_limit, dtype=torch.float64)).item()
        (input,) = input.inputs
    return Node("relu", partial(torch.clamp, min=0, max=upper_limit), [input])


def _as_number(value: Any) -> Any:
    is_uniform = isinstance(value, Tensor) and value.numel() and value.min() == value.max()
    return value.min().item() if is_uniform else value


def _is_non_negative(node: Node) -> bool:
    if node.kind in ("max_pool", "avg_pool", "reshape", "rearrange", "add", "concat"):
        return all(map(_is_non_negative, node.inputs))
    if node.kind == "scale":
        keeps_sign = (node.layer.scale >= 0).all() and (node.layer.shift >= 0).all()
        return bool(keeps_sign) and _is_non_negative(*node.inputs)
    return node.kind == "relu"


def _hardtanh(input: Node, min_val: float = -1, max_val: float = 1, inplace: bool = False) -> Node:
    return _clamp(input, min_val, max_val)


def _softmax(
    layer_class: type[nn.Module], input: Node, dim: int | None = None, *_: Any, **__: Any
) -> Node:
    layer = layer_class(_check_sample_dim(input, 1 if dim is None else dim))
    return Node("smooth_activation", layer, [input])


def _normalize(
    input: Node, p: float = 2.0, dim: int = 1, eps: float = 1e-12, out: None = None
) -> Node:
    if p != 2 or not isinstance(dim, int):
        raise UnsupportedCallError("only the Euclidean norm along one dimension is supported")
    options = {"dim": _check_sample_dim(input, dim), "eps": eps}
    layer = TorchCall("functional", "normalize", (Slot("input"),), options, {})
    return Node("smooth_activation", layer, [input])


def _check_sample_dim(input: Node, dim: int) -> int:
    """Return `dim` as a positive number, unless it is that of the batch."""
    dim %= len(input.shape) + 1
    if dim == 0:
        raise UnsupportedCallError("it works along the batch, which mixes samples; give it dim=1")
    return dim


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
    class_name = "AdaptiveMaxPool" if kind == "max_pool" else "AdaptiveAvgPool"
    layer_class = getattr(nn, f"{class_name}{len(spatial_dims)}d")
    layer = layer_class([1 if d in reduced_dims else None for d in spatial_dims])
    sizes = [1 if d in reduced_dims else input.shape[d - 1] for d in spatial_dims]
    return Node(kind, layer, [input], (input.shape[0], *sizes))


def _sum(input: Node, *args: Any, **kwargs: Any) -> Node:
    """Express a sum as a mean, times the number of values that were averaged."""
    mean = _reduce("avg_pool", input, *args, **kwargs)
    mean.name = "mean"
    return _make_scale_node(mean, math.prod(input.shape) / math.prod(mean.shape))


def _concatenate(tensors: Sequence[Any], dim: int = 0, *, axis: int | None = None) -> Node:
    activation = next(part for part in tensors if isinstance(part, Node))
    rank = len(activation.shape) + 1
    dim = (dim if axis is None else axis) % rank
    if dim == 0:
        raise UnsupportedCallError(
            "it concatenates along the batch, which mixes samples; use another dimension"
        )
    parts = [
        part if isinstance(part, Node) else _make_constant_node(part, activation)
        for part in tensors
    ]
    return Node("concat", _Concatenate(dim - rank), parts)


def _make_constant_node(constant: Tensor, activation: Node) -> Node:
    """Express a constant as zeros that are picked from an activation, plus a shift."""
    shape = tuple(constant.shape[constant.dim() - len(activation.shape) :])
    zeros = Rearrange(constant.new_zeros(shape, dtype=torch.long), activation.shape)
    return _make_scale_node(Node("rearrange", zeros, [activation], shape), shift=constant)


def _stack(tensors: Sequence[Any], dim: int = 0, *, axis: int | None = None) -> Node:
    activation = next(part for part in tensors if isinstance(part, Node))
    rank = len(activation.shape) + 2
    dim = (dim if axis is None else axis) % rank
    if dim == 0:
        raise UnsupportedCallError(
            "it stacks before the batch, which has to stay first; stack along dim=1"
        )
    shape = (*activation.shape[: dim - 1], 1, *activation.shape[dim - 1 :])
    unsqueeze = TorchCall("torch", "unsqueeze", (Slot("input"), dim), {}, {})
    parts = [
        Node("reshape", unsqueeze, [part], shape)
        if isinstance(part, Node)
        else part.unsqueeze(dim - rank)
        for part in tensors
    ]
    return _concatenate(parts, dim)


# The tables below list functions by their names without leading and trailing underscores, so that
# "add" also stands for `add_` and `__add__`.
HANDLERS: dict[str, Callable[..., Node]] = {
    "linear": _linear,
    **dict.fromkeys(["matmul", "mm"], _matmul),
    **dict.fromkeys(["conv1d", "conv2d", "conv3d"], _convolution),
    **{f"conv_transpose{dims}d": _transposed_convolution for dims in (1, 2, 3)},
    "addmm": _addmm,
    "lerp": _lerp,
    "where": _where,
    "addcmul": _addcmul,
    "batch_norm": _batch_norm,
    **dict.fromkeys(["add", "iadd", "radd"], _add),
    **dict.fromkeys(["sub", "isub", "subtract"], _subtract),
    "rsub": lambda input, other: _subtract(other, input),
    "neg": lambda input: _make_scale_node(input, -1),
    **dict.fromkeys(["mul", "imul", "rmul", "multiply"], _multiply),
    **dict.fromkeys(["div", "idiv", "truediv", "itruediv", "divide", "true_divide"], _divide),
    "relu": lambda input, inplace=False: _clamp(input, 0),
    "relu6": lambda input, inplace=False: _clamp(input, 0, 6),
    **dict.fromkeys(["clamp", "clip", "clamp_min", "maximum"], _clamp),
    **dict.fromkeys(["clamp_max", "minimum"], lambda input, max: _clamp(input, None, max)),
    "hardtanh": _hardtanh,
    "softmax": partial(_softmax, nn.Softmax),
    "log_softmax": partial(_softmax, nn.LogSoftmax),
    "normalize": _normalize,
    "sigmoid": lambda input: Node("smooth_activation", nn.Sigmoid(), [input]),
    "tanh": lambda input: Node("smooth_activation", nn.Tanh(), [input]),
    **dict.fromkeys(["max", "amax"], partial(_reduce, "max_pool")),
    "mean": partial(_reduce, "avg_pool"),
    "sum": _sum,
    **dict.fromkeys(["cat", "concat", "concatenate"], _concatenate),
    "hstack": partial(_concatenate, dim=1),
    "stack": _stack,
}
for _dims in (1, 2, 3):
    HANDLERS[f"max_pool{_dims}d"] = partial(_pool, "max_pool", "MaxPool", _dims)
    HANDLERS[f"avg_pool{_dims}d"] = partial(_pool, "avg_pool", "AvgPool", _dims)
    HANDLERS[f"adaptive_max_pool{_dims}d"] = partial(_pool, "max_pool", "AdaptiveMaxPool", _dims)
    HANDLERS[f"adaptive_avg_pool{_dims}d"] = partial(_pool, "avg_pool", "AdaptiveAvgPool", _dims)

# With no constant tensor, these give the same node wherever the batch axis is.
ELEMENTWISE = {"add", "clamp", "div", "hardtanh", "mul", "neg", "relu", "relu6", "sub", "truediv"}

# The handlers that have `dim` as their second argument, or as a keyword.
TAKES_DIM = {
    "amax",
    "cat",
    "concat",
    "concatenate",
    "log_softmax",
    "max",
    "mean",
    "normalize",
    "softmax",
    "stack",
    "sum",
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
