"""Prints a scan as numba source: time outside, and a loop over neurons that vectorises inside."""

import torch

from ..compiler.graph import Node
from ..compiler.ops import DTYPES, FUNCTIONS, OPERATORS
from ..compiler.scan import Port, Scan

_CODE = {
    **OPERATORS,
    **{name: f"vector_math.{name}({{0}})" for name in FUNCTIONS},
    "div": "{0} / {1}",
    "abs": "abs({0})",
    "floor": "np.floor({0})",
    "sqrt": "np.sqrt({0})",
    "pow": "{0} ** {1}",
    "where": "select({0}, {1}, {2})",
}
_TYPES = DTYPES | {torch.bool: "boolean"}
_STORED_AS = {torch.bfloat16: "uint16", torch.bool: "uint8"}
_TEMPLATE = """\
from math import inf, nan

import numpy as np
from numba import boolean, float32, float64, int8, int16, int32, int64, uint8, uint16

from snntorchlite.kernels.cpu import jit, vector_math
from snntorchlite.kernels.cpu.intrinsics import pointer, prefetch, select, vectorise_freely


@jit.helper
def {name}(start, stop, steps, lanes, {parameters}):
    vectorise_freely()
{before}
    piece, reach = 128 if steps > 1 else max(lanes, 1), min(lanes, 1024)
    for step in range(start, stop):
        t = {time}
        for first in range(0, lanes, piece):
            # Memory is asked for a few lines at a time, and this far before it is needed.
            row, ahead = (t, reach) if first + reach < lanes else ({next_row}, reach - lanes)
            for i in range(first + ahead, first + ahead + (piece if steps > 1 else 0), 16):
{ahead}
            for i in range(first, min(first + piece, lanes)):
{body}


@jit.native(int64, int64, int64, int64, int64)
def scan(table, start, stop, steps, lanes):
    port = pointer(table, int64)  # an address and a stride for each buffer
    {name}(start, stop, steps, lanes, {arguments})
"""


def emit(scan: Scan) -> str:
    before: list[str] = []
    loads: list[str] = []
    parameters, arguments, ahead, stores = [], [], [], []
    for number, port in enumerate(scan.ports):
        stored = _STORED_AS.get(port.dtype) or _TYPES[port.dtype]
        parameters.append(f"{port.name}_at")
        arguments.append(f"pointer(port[{2 * number}], {stored})")
        if port.role in ("read", "write"):
            parameters.append(f"{port.name}_stride")
            arguments.append(f"port[{2 * number + 1}]")
            # A block's rows lie far apart, where the processor's own prefetcher does not follow.
            ahead.append(f"prefetch({port.name}_at, row * {port.name}_stride + i)")
        if port.load is not None:
            value = _element(port)
            value = f"vector_math.from_bfloat16({value})" if stored == "uint16" else value
            value = f"{_TYPES[scan.nodes[port.load].dtype]}({value})"
            (before if port.role == "uniform" else loads).append(
                f"{scan.variable(port.load)} = {value}"
            )
        if port.store is not None:
            value = scan.variable(port.store)
            value = f"vector_math.to_bfloat16(float32({value}))" if stored == "uint16" else value
            stores.append(f"{_element(port)} = {value}")
    body = [*loads, *scan.statements(_expression), *stores] or ["pass"]
    return _TEMPLATE.format(
        name=scan.name,
        parameters=", ".join(parameters),
        arguments=", ".join(arguments),
        next_row="t - 1" if scan.reverse else "t + 1",
        time="steps - 1 - step" if scan.reverse else "step",
        ahead="\n".join(" " * 16 + line for line in ahead or ["pass"]),
        before="\n".join(" " * 4 + line for line in before),
        body="\n".join(" " * 16 + line for line in body),
    )


def _element(port: Port) -> str:
    index = {"uniform": "0", "lane": "i", "carry": "i"}.get(
        port.role, f"t * {port.name}_stride + i"
    )
    return f"{port.name}_at[{index}]"


def _expression(node: Node, args: list[str]) -> str:
    dtype = _TYPES[node.dtype]
    if node.op == "cast":
        return f"{args[0]} != 0" if node.dtype == torch.bool else f"{dtype}({args[0]})"
    if node.op in ("constant", "step"):
        return f"{dtype}({node.text or 'step'})"
    code = _CODE[node.op].format(*args)
    # numba widens every integer result to 64 bits.
    return code if node.dtype.is_floating_point or node.dtype == torch.bool else f"{dtype}({code})"
