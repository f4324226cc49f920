"""Writes the function of each kind of node, mostly by filling in its template."""

import math
from collections.abc import Callable

import torch
from torch import nn

from ...graph.nodes import Kind, Node
from ...synapses.torch_call import TorchCall
from ..errors import ExportError
from .layer_code import LayerCode
from .loops import Loops
from .pooling import write_pool
from .scan_code import write_scan
from .weights import write_weights

_MAX_PROBED_VALUES = 1 << 30  # inputs × outputs of a linear function that has no layer of its own
_PROBED_AT_ONCE = 1 << 22


def write_layer(node: Node, code: LayerCode) -> None:
    """Fill in the code's title, body, constants and state."""
    _WRITERS[node.kind](node, code)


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

    start = code.fill_output(node.shape, bias.float())
    if not any(map(len, weights)):
        code.title, code.body = "A constant", start
        return
    code.fill(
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
    code.fill(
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
    code.fill("A concatenation", "concatenate", parts=parts, rows=rows, row_size=offset)


def _write_normalisation(node: Node, code: LayerCode) -> None:
    """Serves softmax, log-softmax and `normalize`, which each divide by a sum along one axis."""
    layer = node.layer
    is_length = isinstance(layer, TorchCall)
    axis = (layer.kwargs["dim"] if is_length else layer.dim) - 1
    function = "normalize" if is_length else type(layer).__name__
    code.fill(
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
    code.fill(
        type(delay).__name__,
        "delay",
        history=code.add_state("history", [length * inputs], torch.zeros((), dtype=code.dtype)),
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
    code.fill(title, "sum_of_others", rows=math.prod(leading_sizes), size=size)


def _write_noise(node: Node, code: LayerCode) -> None:
    loops = Loops(node.shape)
    code.title = "Random numbers from 0 to 1"
    code.body = loops.around([f"{code.output}[{loops.index(node.shape)}] = draw_uniform(state);"])


_WRITERS: dict[Kind, Callable[[Node, LayerCode], None]] = {
    "scan": write_scan,
    "weights": write_weights,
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
