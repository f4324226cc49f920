"""Generates numba source for a scan.

The outer loop runs over time, and the inner loop over a block's neurons, so that it vectorises.
In the generated code, `<name>_at` is the pointer to a port's buffer.
"""

import torch

from ..compiler.graph import Node
from ..compiler.scan import Port, Scan
from ..compiler.supported_ops import DTYPES, MATH_FUNCTIONS, OPERATORS

_PRIMITIVE_CODE = {
    **OPERATORS,
    **{name: f"vector_math.{name}({{0}})" for name in MATH_FUNCTIONS},
    "div": "{0} / {1}",
    "abs": "abs({0})",
    "floor": "np.floor({0})",
    "sqrt": "np.sqrt({0})",
    "pow": "{0} ** {1}",
    "where": "select({0}, {1}, {2})",
}
_TYPES = DTYPES | {torch.bool: "boolean"}
_BUFFER_TYPES = DTYPES | {torch.bool: "uint8", torch.bfloat16: "uint16"}
# A block's rows lie far apart in memory, where the hardware prefetcher does not follow. So the
# inner loop works in chunks of 128 neurons, and before each chunk it prefetches the elements that
# it will need up to 1024 neurons later: one for each cache line of 16 floats.
_TEMPLATE = """\
from math import inf, nan

import numpy as np
from numba import boolean, float32, float64, int8, int16, int32, int64, uint8, uint16

from snntorchlite.kernels.cpu import jit, vector_math
from snntorchlite.kernels.cpu.intrinsics import pointer, prefetch, select, vectorise_freely


@jit.helper
def {name}(start, stop, steps, neurons, {parameters}):
    vectorise_freely()
{before_loop}
    chunk = 128 if steps > 1 else max(neurons, 1)
    distance = min(neurons, 1024)
    for step in range(start, stop):
        t = {time}
        for first in range(0, neurons, chunk):
            # Prefetch the chunk that is `distance` neurons ahead, perhaps in the next time step.
            in_this_step = first + distance < neurons
            row, ahead = (t, distance) if in_this_step else ({next_time}, distance - neurons)
            for i in range(first + ahead, first + ahead + (chunk if steps > 1 else 0), 16):
{prefetches}
            for i in range(first, min(first + chunk, neurons)):
{body}


@jit.native(int64, int64, int64, int64, int64)
def scan(table, start, stop, steps, neurons):
    port = pointer(table, int64)  # an address and a stride for each buffer
    {name}(start, stop, steps, neurons, {arguments})
"""


def generate_source(scan: Scan) -> str:
    """Generate a module that defines the C function `scan`."""
    parameters: list[str] = []
    arguments: list[str] = []
    before_loop: list[str] = []
    prefetches: list[str] = []
    loads: list[str] = []
    stores: list[str] = []
    for number, port in enumerate(scan.ports):
        parameters.append(f"{port.name}_at")
        arguments.append(f"pointer(port[{2 * number}], {_BUFFER_TYPES[port.dtype]})")
        if port.role in ("read", "write"):
            parameters.append(f"{port.name}_stride")
            arguments.append(f"port[{2 * number + 1}]")
            prefetches.append(f"prefetch({port.name}_at, row * {port.name}_stride + i)")
        if port.load is not None:
            value = _element(port)
            if port.dtype == torch.bfloat16:
                value = f"vector_math.from_bfloat16({value})"
            load = f"{scan.variable(port.load)} = {_TYPES[scan.nodes[port.load].dtype]}({value})"
            if port.role == "uniform":
                before_loop.append(load)
            else:
                loads.append(load)
        if port.store is not None:
            value = scan.variable(port.store)
            if port.dtype == torch.bfloat16:
                value = f"vector_math.to_bfloat16(float32({value}))"
            stores.append(f"{_element(port)} = {value}")
    body = [*loads, *scan.statements(_expression), *stores]
    return _TEMPLATE.format(
        name=scan.name,
        parameters=", ".join(parameters),
        arguments=", ".join(arguments),
        time="steps - 1 - step" if scan.reverse else "step",
        next_time="t - 1" if scan.reverse else "t + 1",
        before_loop="\n".join(" " * 4 + line for line in before_loop),
        prefetches="\n".join(" " * 16 + line for line in prefetches or ["pass"]),
        body="\n".join(" " * 16 + line for line in body or ["pass"]),
    )


def _element(port: Port) -> str:
    """The code for neuron i's element of a buffer at step t."""
    if port.role == "uniform":
        return f"{port.name}_at[0]"
    if port.role in ("read", "write"):
        return f"{port.name}_at[t * {port.name}_stride + i]"
    return f"{port.name}_at[i]"


def _expression(node: Node, args: list[str]) -> str:
    dtype = _TYPES[node.dtype]
    if node.op == "cast":
        return f"{args[0]} != 0" if node.dtype == torch.bool else f"{dtype}({args[0]})"
    if node.op == "step":
        return f"{dtype}(step)"
    if node.op == "constant":
        return f"{dtype}({node.text})"
    code = _PRIMITIVE_CODE[node.op].format(*args)
    if node.dtype.is_floating_point or node.dtype == torch.bool:
        return code
    return f"{dtype}({code})"  # numba widens every integer result to 64 bits
