"""Prints a scan as Triton source: a thread for each neuron, with its state in registers."""

import math
from typing import NamedTuple

import torch

from ..compiler.coupling import Kind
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
_IMPORTS = """\
import triton
import triton.language as tl
from triton.language.extra import libdevice

"""
_TEMPLATE = """
@triton.jit(do_not_specialize={integers})
def {name}(start, stop, steps, lanes, {parameters}BLOCK: tl.constexpr):
{before}
    for step in range(start, stop):
        t = tl.full([BLOCK], {time}, tl.int64)
{body}
{after}
"""
_OPEN = ["i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)", "inside = i < lanes"]
# In a closed loop a program is one sample, and `lanes` its number of neurons.
_CLOSED = [
    "j = tl.arange(0, BLOCK)",
    "i = tl.program_id(0).to(tl.int64) * lanes + j",
    "inside = j < lanes",
    "previous = tl.load(before_at + i, mask=inside, other=0)",
]
# Its stride is 1, or 0 if all neurons start alike, or -1 if they start from zero.
_CARRIED = (
    "{0} = tl.load({1}_at + i * {1}_stride, mask=inside & ({1}_stride >= 0), other=0).to({2})"
)
_WEIGHTS = {
    "matrix": [
        "both = inside[:, None] & inside[None, :]",
        "weight = tl.load(weight_at + j[:, None] * lanes + j[None, :], mask=both, other=0)",
        "bias = tl.load(bias_at + j, mask=inside, other=0)",
    ],
    "others": ["weight = tl.load(weight_at + i, mask=inside, other=0)"],
}
_FEEDBACK = {  # forward, and in reverse
    "matrix": (
        "tl.sum(weight * previous[None, :], 1) + bias",
        "tl.sum(weight * previous[:, None], 0)",
    ),
    "others": (
        "weight * (tl.sum(previous, 0) - previous)",
        "tl.sum(weight * previous, 0) - weight * previous",
    ),
}
# One step of that last feedback, for samples that are wider than a program.
OTHERS = (
    _IMPORTS
    + """
@triton.jit(do_not_specialize=["size"])
def others(
    size, target_at, source_at, previous_at, weight_at, REVERSE: tl.constexpr, BLOCK: tl.constexpr
):
    row, j = tl.program_id(0).to(tl.int64) * size, tl.arange(0, BLOCK)
    sums = tl.full([BLOCK], 0, target_at.dtype.element_ty)
    for first in range(0, size, BLOCK):
        i, inside = row + first + j, first + j < size
        previous = tl.load(previous_at + i, mask=inside, other=0)
        sums += tl.load(weight_at + i, mask=inside, other=0) * previous if REVERSE else previous
    total = tl.sum(sums, 0)
    for first in range(0, size, BLOCK):
        i, inside = row + first + j, first + j < size
        previous = tl.load(previous_at + i, mask=inside)
        weight = tl.load(weight_at + i, mask=inside)
        heard = total - weight * previous if REVERSE else weight * (total - previous)
        tl.store(target_at + i, tl.load(source_at + i, mask=inside) + heard, mask=inside)
"""
)


class Closed(NamedTuple):
    """How a scan feeds itself; see `Loop`."""

    kind: Kind
    entry: str
    exit: str


def emit(scan: Scan, closed: Closed | None = None) -> str:
    parameters, integers = [], ["start", "stop", "steps", "lanes"]
    before = list(_OPEN)
    if closed:
        parameters += ["source_at", "source_stride", "weight_at", "bias_at", "before_at"]
        integers.append("source_stride")
        before = _CLOSED + _WEIGHTS[closed.kind]
    loads: list[str] = []
    stores, carried, after = [], {}, []
    for port in scan.ports:
        parameters.append(f"{port.name}_at")
        address = f"{port.name}_at + " + ("0 * i" if port.role == "uniform" else "i")
        if port.role in ("read", "write"):
            parameters.append(f"{port.name}_stride")
            integers.append(f"{port.name}_stride")
            address += f" + t * {port.name}_stride"
        if port.role == "carry":
            parameters += f"{port.name}_stride", f"final_{port.name}_at"
            integers.append(f"{port.name}_stride")
            variable, dtype = scan.variable(port.load), _TYPES[port.dtype]  # type: ignore[arg-type]
            before.append(_CARRIED.format(variable, port.name, dtype))
            after.append(f"tl.store(final_{port.name}_at + i, {variable}, mask=inside)")
            carried[variable] = scan.variable(port.store)  # type: ignore[arg-type]
            continue
        if closed and port.name == closed.exit and port.store is not None:
            carried["previous"] = (
                f"tl.where(inside, {scan.variable(port.store)}, 0).to(weight.dtype)"
            )
        if closed and port.name == closed.entry and port.load is not None:
            variable, heard = scan.variable(port.load), _FEEDBACK[closed.kind][scan.reverse]
            given = "tl.load(source_at + i + t * source_stride, mask=inside)"
            loads += (
                f"{variable} = {given} + ({heard})",
                f"tl.store({address}, {variable}, mask=inside)",
            )
        elif port.load is not None:
            variable, dtype = scan.variable(port.load), _TYPES[scan.nodes[port.load].dtype]
            (loads if port.role == "read" else before).append(
                f"{variable} = tl.load({address}, mask=inside).to({dtype})"
            )
        if port.store is not None:
            stores.append(f"tl.store({address}, {scan.variable(port.store)}, mask=inside)")
    body = [*loads, *scan.statements(_expression), *stores]
    if carried:  # all at once, since one may take another's old value
        body.append(f"{', '.join(carried)} = {', '.join(carried.values())}")
    return _IMPORTS + _TEMPLATE.format(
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
