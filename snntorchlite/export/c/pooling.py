"""Writes every kind of pooling as one loop, with a table of the windows along each axis."""

import math
from typing import Any

import torch

from ...graph.nodes import Node
from ...integer.layers import IntegerMean
from .layer_code import LayerCode
from .loops import flat_index, without_repeats
from .syntax import spell_number


def write_pool(node: Node, code: LayerCode) -> None:
    pool = node.layer.layer if isinstance(node.layer, IntegerMean) else node.layer
    channels, *input_sizes = node.inputs[0].shape
    _, *output_sizes = node.shape
    axes = []
    counts = torch.ones(())  # of the inputs in each window
    for axis, (inputs, outputs) in enumerate(zip(input_sizes, output_sizes, strict=True)):
        windows = [_find_window(pool, axis, n, inputs, outputs) for n in range(outputs)]
        counts = counts[..., None] * torch.tensor([len(window) for window in windows])
        axes.append(
            {
                "outputs": outputs,
                "start": code.add_indices(f"start{axis}", [window.start for window in windows]),
                "stop": code.add_indices(f"stop{axis}", [window.stop for window in windows]),
                "step": windows[0].step,
            }
        )
    output_index = flat_index([f"o{axis}" for axis in range(len(axes))], output_sizes)

    divisor = None
    if node.kind == "avg_pool":
        # The mean of ones shows what torch divides by, whichever way it counts the padding.
        means = pool(torch.ones(1, 1, *input_sizes))[0, 0]
        divisors = (counts / means).round().to(code.dtype)
        if without_repeats(divisors).numel() == 1:
            divisor = spell_number(without_repeats(divisors), code.dtype)
        else:
            divisor = f"{code.add_table('divisor', divisors)}[{output_index}]"

    code.fill(
        type(pool).__name__,
        "pool",
        channels=channels,
        axes=axes,
        divisor=divisor,
        input_area=math.prod(input_sizes),
        output_area=math.prod(output_sizes),
        input_index=flat_index([f"i{axis}" for axis in range(len(axes))], input_sizes),
        output_index=output_index,
    )


def _find_window(pool: Any, axis: int, position: int, inputs: int, outputs: int) -> range:
    """The inputs along the axis that make up the output at that position, without any padding."""
    if hasattr(pool, "output_size"):  # adaptive pooling
        return range(position * inputs // outputs, math.ceil((position + 1) * inputs / outputs))
    size = _along(pool.kernel_size, axis)
    stride = _along(pool.stride or pool.kernel_size, axis)
    dilation = _along(getattr(pool, "dilation", 1), axis)
    start = position * stride - _along(pool.padding, axis)
    stop = min(start + (size - 1) * dilation + 1, inputs)
    return range(start if start >= 0 else start % dilation, stop, dilation)


def _along(setting: Any, axis: int) -> int:
    """A setting's value for the axis. One number, alone or in a list, serves all axes."""
    if isinstance(setting, int):
        return setting
    return setting[axis] if len(setting) > 1 else setting[0]
