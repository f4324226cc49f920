"""Writes Linear layers and convolutions, with weights that are floats or packed integers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...graph.nodes import Node
from ...integer.weights import IntegerWeights
from ...synapses.weight_access import TRANSPOSED_CONVOLUTIONS, by_channels
from ..errors import ExportError
from .layer_code import LayerCode
from .loops import Loops, flat_index
from .rendering import render

ReadWeight = Callable[[str], str]  # from the expression for an index to that for the weight


def write_weights(node: Node, code: LayerCode) -> None:
    is_integer = isinstance(node.layer, IntegerWeights)
    layer = node.layer.layer if is_integer else node.layer
    weight = node.layer.integer_weight() if is_integer else layer.weight
    if is_integer and any(values.isnan().any() for values in layer.parameters()):
        raise ExportError(
            f"layer {node.path}: its weights hold NaN; fine-tune it again, at a lower learning rate"
        )
    # [input channels, kernel..., outputs per group], so that each input's weights lie together.
    weight = by_channels(layer, weight).movedim(1, -1).flatten(0, 1)
    per_channel = -1, *[1] * (weight.dim() - 2)
    if is_integer:
        start = code.fill_output(node.shape, None)
        read_weight = _add_packed_weights(code, weight.long(), node.layer.bits)
    else:
        bias = None if layer.bias is None else layer.bias.view(per_channel)
        start = code.fill_output(node.shape, bias)
        read_weight = _index_into(code.add_table("weight", weight))

    if isinstance(layer, nn.Linear):
        template = "linear"
        sizes = {
            "rows": math.prod(node.shape[:-1]),
            "inputs": len(weight),
            "outputs": node.shape[-1],
        }
    else:
        template, sizes = "convolution", _describe_convolution(node, layer)
    code.fill(type(layer).__name__, template, start=start, weight=read_weight, **sizes)
    if is_integer:
        code.body += _scale_sums(node, code, per_channel)


def _index_into(table: str) -> ReadWeight:
    return lambda index: f"{table}[{index}]"


def _add_packed_weights(code: LayerCode, weight: Tensor, bits: int) -> ReadWeight:
    if bits == 8:
        return _index_into(code.add_table("weight", weight.to(torch.int8)))
    from_zero = (weight.flatten() + 2 ** (bits - 1)).byte().numpy()
    digits = np.unpackbits(from_zero[:, None], axis=1, count=bits, bitorder="little")
    packed = np.append(np.packbits(digits, bitorder="little"), np.uint8(0))  # reads take two bytes
    table = code.add_table("weight", torch.from_numpy(packed))
    code.helpers.append(render("unpack.c", bits=bits))
    return lambda index: f"unpack{bits}({table}, {index})"


def _scale_sums(node: Node, code: LayerCode, per_channel: tuple[int, ...]) -> str:
    """The loop that turns the sums into the output, as `IntegerWeights` does."""
    layer: IntegerWeights = node.layer
    multiplier = layer.multiplier.view(per_channel)
    loops = Loops(node.shape, [multiplier.shape])
    bias = layer.integer_bias()
    statements = render(
        "layers/scale_sum.c",
        y=f"{code.output}[{loops.index(node.shape)}]",
        multiplier=code.read_constant("multiplier", multiplier, loops),
        bias=bias is not None and code.read_constant("bias", bias.int().view(per_channel), loops),
        shift=layer.shift,
        limit=layer.formats["output"].limit,
    )
    return loops.around([statements])


def _describe_convolution(node: Node, layer: Any) -> dict[str, Any]:
    channels, *input_sizes = node.inputs[0].shape
    _, *output_sizes = node.shape
    axes = [
        {
            "input_size": input_sizes[axis],
            "output_size": output_sizes[axis],
            "kernel_size": layer.kernel_size[axis],
            "stride": layer.stride[axis],
            "dilation": layer.dilation[axis],
            "padding": _find_leading_padding(layer, axis),
        }
        for axis in range(len(input_sizes))
    ]

    def index(letter: str, sizes: list[int]) -> str:
        return flat_index([f"{letter}{axis}" for axis in range(len(sizes))], sizes)

    return {
        "axes": axes,
        "is_transposed": isinstance(layer, TRANSPOSED_CONVOLUTIONS),
        "channels": channels,
        "groups": layer.groups,
        "filters": node.shape[0] // layer.groups,
        "input_area": math.prod(input_sizes),
        "kernel_area": math.prod(layer.kernel_size),
        "output_area": math.prod(output_sizes),
        "input_index": index("i", input_sizes),
        "kernel_index": index("k", list(layer.kernel_size)),
        "output_index": index("o", output_sizes),
    }


def _find_leading_padding(layer: Any, axis: int) -> int:
    if layer.padding == "valid":
        return 0
    if layer.padding == "same":
        return layer.dilation[axis] * (layer.kernel_size[axis] - 1) // 2
    return layer.padding[axis]
