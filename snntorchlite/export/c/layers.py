"""Writes the function of each kind of node, mostly by filling in its template."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...graph.nodes import Kind, Node
from ...synapses.torch_call import TorchCall
from ...synapses.weight_access import TRANSPOSED_CONVOLUTIONS, by_channels
from ..errors import ExportError
from .layer_code import LayerCode
from .loops import Loops, flat_index, without_repeats
from .pooling import write_pool
from .rendering import render
from .scan_code import write_scan

_MAX_PROBED_VALUES = 1 << 30  # inputs × outputs of a linear function that has no layer of its own
_PROBED_AT_ONCE = 1 << 22


def write_layer(node: Node, code: LayerCode) -> None:
    """Fill in the code's title, body, constants and state."""
    _WRITERS[node.kind](node, code)


def _fill(code: LayerCode, title: str, template: str, **values: Any) -> None:
    code.title = title
    x = code.inputs[0] if code.inputs else None
    code.body = render(f"layers/{template}.c", x=x, y=code.output, **values)


def _write_weights(node: Node, code: LayerCode) -> None:
    if isinstance(node.layer, nn.Linear):
        _write_linear(node, code)
    else:
        _write_convolution(node, code)


def _write_linear(node: Node, code: LayerCode) -> None:
    layer = node.layer
    _fill(
        code,
        "Linear",
        "linear",
        start=_start_from_bias(code, node.shape, layer.bias),
        weight=code.add_table("weight", layer.weight.T),  # each input's weights lie together
        rows=math.prod(node.shape[:-1]),
        inputs=layer.in_features,
        outputs=layer.out_features,
    )


def _write_convolution(node: Node, code: LayerCode) -> None:
    layer = node.layer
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

    # [input channels, kernel..., outputs per group], so that each input's weights lie together.
    weight = by_channels(layer, layer.weight).movedim(1, -1).flatten(0, 1)
    bias = None if layer.bias is None else layer.bias.view(-1, *[1] * len(axes))
    _fill(
        code,
        type(layer).__name__,
        "convolution",
        start=_start_from_bias(code, node.shape, bias),
        weight=code.add_table("weight", weight),
        axes=axes,
        is_transposed=isinstance(layer, TRANSPOSED_CONVOLUTIONS),
        channels=channels,
        groups=layer.groups,
        filters=weight.shape[-1],
        input_area=math.prod(input_sizes),
        kernel_area=math.prod(layer.kernel_size),
        output_area=math.prod(output_sizes),
        input_index=index("i", input_sizes),
        kernel_index=index("k", list(layer.kernel_size)),
        output_index=index("o", output_sizes),
    )


def _find_leading_padding(layer: Any, axis: int) -> int:
    if layer.padding == "valid":
        return 0
    if layer.padding == "same":
        return layer.dilation[axis] * (layer.kernel_size[axis] - 1) // 2
    return layer.padding[axis]


def _start_from_bias(code: LayerCode, shape: tuple[int, ...], bias: Tensor | None) -> str:
    """The loop that sets the output to the bias, or to zero."""
    bias = torch.zeros(()) if bias is None else without_repeats(bias)
    loops = Loops(shape, [bias.shape])
    value = code.read_constant("bias", bias, loops)
    return loops.around([f"{code.output}[{loops.index(shape)}] = {value};"])


def _write_linear_function(node: Node, code: LayerCode) -> None:
    """Find the function's sparse matrix, by giving it one input after another."""
    shape = node.inputs[0].shape
    inputs, outputs = math.prod(shape), math.prod(node.shape)
    if inputs * max(inputs, outputs) > _MAX_PROBED_VALUES:
        raise ExportError(
            f"{node.location}: its matrix, from {inputs:,} to {outputs:,} values, is too large to "
            "find; write it as a convolution, a Linear layer or pooling"
        )
    layer = node.layer.double()
    bias = layer(torch.zeros(1, *shape, dtype=torch.float64))[0]
    counts, targets, weights = [torch.zeros(1, dtype=torch.int64)], [], []
    for numbers in torch.arange(inputs).split(max(1, _PROBED_AT_ONCE // max(inputs, outputs))):
        units = nn.functional.one_hot(numbers, inputs).double().view(-1, *shape)
        rows = (layer(units) - bias).reshape(len(numbers), outputs).float()
        counts.append(rows.count_nonzero(1))
        targets.append(rows.nonzero()[:, 1])
        weights.append(rows[rows != 0])
    layer.float()

    start = _start_from_bias(code, node.shape, bias.float())
    if not any(map(len, weights)):
        code.title, code.body = "A constant", start
        return
    _fill(
        code,
        "A linear function",
        "sparse_matrix",
        start=start,
        inputs=inputs,
        first=code.add_indices("first", torch.cat(counts).cumsum(0)),
        target=code.add_indices("target", torch.cat(targets)),
        weight=code.add_table("weight", torch.cat(weights)),
    )


def _write_rearrangement(node: Node, code: LayerCode) -> None:
    sources = node.layer.sources.flatten() - 1  # −1 for a zero
    _fill(
        code,
        "A rearrangement",
        "rearrange",
        source=code.add_indices("source", sources),
        outputs=len(sources),
        has_zeros=bool((sources < 0).any()),
    )


def _write_sum(node: Node, code: LayerCode) -> None:
    loops = Loops(node.shape, [source.shape for source in node.inputs])
    terms = [
        f"{array}[{loops.index(source.shape)}]"
        for source, array in zip(node.inputs, code.inputs, strict=True)
    ]
    code.title = "A sum"
    code.body = loops.around([f"{code.output}[{loops.index(node.shape)}] = {' + '.join(terms)};"])


def _write_concatenation(node: Node, code: LayerCode) -> None:
    axis = node.layer.dim
    parts = []
    offset = 0
    for source, array in zip(node.inputs, code.inputs, strict=True):
        size = math.prod(source.shape[axis:])
        parts.append({"array": array, "size": size, "offset": offset})
        offset += size
    rows = math.prod(node.shape[:axis])
    _fill(code, "A concatenation", "concatenate", parts=parts, rows=rows, row_size=offset)


def _write_normalisation(node: Node, code: LayerCode) -> None:
    """Serves softmax, log-softmax and `normalize`, which each divide by a sum along one axis."""
    layer = node.layer
    is_length = isinstance(layer, TorchCall)
    axis = (layer.kwargs["dim"] if is_length else layer.dim) - 1
    function = "normalize" if is_length else type(layer).__name__
    _fill(
        code,
        function,
        "normalise",
        function=function,
        epsilon=layer.kwargs["eps"] if is_length else None,
        rows=math.prod(node.shape[:axis]),
        size=node.shape[axis],
        stride=math.prod(node.shape[axis + 1 :]),
    )


def _write_delay(node: Node, code: LayerCode) -> None:
    delay, lags, sources = node.layer
    inputs = math.prod(node.inputs[0].shape)
    length = int(lags.max()) + 1
    has_one_lag = bool((lags == lags[0]).all())
    keeps_order = torch.equal(sources, torch.arange(len(sources)))
    _fill(
        code,
        type(delay).__name__,
        "delay",
        history=code.add_state("history", [length * inputs], torch.zeros(())),
        now=code.add_counter("now"),
        lag=length - 1 if has_one_lag else f"{code.add_indices('lag', lags)}[i]",
        source="i" if keeps_order else f"{code.add_indices('source', sources)}[i]",
        length=length,
        inputs=inputs,
        outputs=len(lags),
    )


def _write_sum_of_others(node: Node, code: LayerCode) -> None:
    *leading_sizes, size = node.shape or (1,)
    title = "The sum of the other neurons' spikes"
    _fill(code, title, "sum_of_others", rows=math.prod(leading_sizes), size=size)


def _write_noise(node: Node, code: LayerCode) -> None:
    loops = Loops(node.shape)
    code.title = "Random numbers from 0 to 1"
    code.body = loops.around([f"{code.output}[{loops.index(node.shape)}] = draw_uniform(state);"])


_WRITERS: dict[Kind, Callable[[Node, LayerCode], None]] = {
    "scan": write_scan,
    "weights": _write_weights,
    "linear": _write_linear_function,
    "rearrange": _write_rearrangement,
    "add": _write_sum,
    "concat": _write_concatenation,
    "max_pool": write_pool,
    "avg_pool": write_pool,
    "smooth_activation": _write_normalisation,
    "delay": _write_delay,
    "sum_of_others": _write_sum_of_others,
    "noise": _write_noise,
}
