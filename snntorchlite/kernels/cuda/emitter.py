"""Prints a scan as Triton source: a thread for each neuron, with its state in registers."""

import math

import torch

from ..compiler.graph import Node
from ..compiler.ops import DTYPES, FUNCTIONS, OPERATORS
from ..compiler.scan import Scan

_CODE = {
    **OPERATORS,
    **{name: f"libdevice.{name}({{0}})" for name in FUNCTIONS},
    "div": "libdevice.div_rn({0}, {1})",
    "abs": "tl.abs({0})",
    "floor": "tl.floor({0})",
    "sqrt": "libdevice.sqrt_rn({0})",
    "pow": "libdevice.pow({0}, {1})",
    "where": "tl.where({0}, {1}, {2})",
}
_TYPES = {dtype: f"tl.{name}" for dtype, name in DTYPES.items()} | {torch.bool: "tl.int1"}
_TEMPLATE = """\
import triton
import triton.language as tl
from triton.language.extra import libdevice


@triton.jit(do_not_specialize={integers})
def {name}(steps, lanes, {parameters}BLOCK: tl.constexpr):
    i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = i < lanes
{before}
    for step in range(steps):
        t = tl.full([BLOCK], {time}, tl.int64)
{body}
{after}
"""


def emit(scan: Scan) -> str:
    parameters, integers = [], ["steps", "lanes"]
    before: list[str] = []
    loads: list[str] = []
    stores, carried, after = [], {}, []
    for port in scan.ports:
        parameters.append(f"{port.name}_at")
        address = f"{port.name}_at + " + ("0 * i" if port.role == "uniform" else "i")
        if port.role in ("read", "write"):
            parameters.append(f"{port.name}_stride")
            integers.append(f"{port.name}_stride")
            address += f" + t * {port.name}_stride"
        if port.load is not None:
            variable, dtype = scan.variable(port.load), _TYPES[scan.nodes[port.load].dtype]
            (loads if port.role == "read" else before).append(
                f"{variable} = tl.load({address}, mask=inside).to({dtype})"
            )
        if port.store is None:
            continue
        if port.role == "carry":
            carried[variable] = scan.variable(port.store)
            after.append(f"tl.store({address}, {variable}, mask=inside)")
        else:
            stores.append(f"tl.store({address}, {scan.variable(port.store)}, mask=inside)")
    body = [*loads, *scan.statements(_expression), *stores]
    if carried:  # all at once, since one may take another's old value
        body.append(f"{', '.join(carried)} = {', '.join(carried.values())}")
    return _TEMPLATE.format(
        name=scan.name,
        integers=integers,
        parameters="".join(f"{parameter}, " for parameter in parameters),
        time="steps - 1 - step" if scan.reverse else "step",
        before="\n".join(" " * 4 + line for line in before),
        body="\n".join(" " * 8 + line for line in body),
        after="\n".join(" " * 4 + line for line in after),
    )


def _expression(node: Node, args: list[str]) -> str:
    dtype = _TYPES[node.dtype]
    if node.op == "cast":
        return f"{args[0]} != 0" if node.dtype == torch.bool else f"{args[0]}.to({dtype})"
    if node.op in ("constant", "step"):
        special = node.op == "constant" and node.dtype.is_floating_point
        if special and not math.isfinite(float(node.text)):
            return f'tl.full([BLOCK], float("{node.text}"), {dtype})'
        return f"tl.full([BLOCK], {node.text or 'step'}, {dtype})"
    return _CODE[node.op].format(*args)
