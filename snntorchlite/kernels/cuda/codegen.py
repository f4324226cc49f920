"""Generates Triton source for a scan.

Each Triton program (a block of GPU threads) takes `BLOCK` neurons through all time steps, and keeps
their state in registers. In the generated code, `<name>_at` is the pointer to a port's buffer.
"""

import math
from typing import NamedTuple

import torch

from ..compiler.feedback_coupling import CouplingKind
from ..compiler.graph import Node
from ..compiler.scan import Port, Scan
from ..compiler.supported_ops import DTYPES, MATH_FUNCTIONS, OPERATORS

_PRIMITIVE_CODE = {
    **OPERATORS,
    **{name: f"libdevice.{name}({{0}})" for name in MATH_FUNCTIONS},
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
def {name}({parameters}, BLOCK: tl.constexpr):
{before_loop}
    for step in range(start, stop):
        t = tl.full([BLOCK], {time}, tl.int64)
{body}
{after_loop}
"""
_COUNTERS = ["start", "stop", "steps", "neurons"]  # every kernel's first parameters
_SETUP = ["i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)", "inside = i < neurons"]
# The stride is 1, or 0 if all neurons start from one number, or -1 if they start from zero.
_LOAD_CARRY = "tl.load({0}_at + i * {0}_stride, mask=inside & ({0}_stride >= 0), other=0)"

# With feedback, a program holds exactly one sample, and `neurons` is the size of a sample.
_FEEDBACK_PARAMETERS = [
    "external_at",
    "external_stride",
    "weight_at",
    "bias_at",
    "initial_output_at",
]
_FEEDBACK_SETUP = [
    "j = tl.arange(0, BLOCK)",
    "i = tl.program_id(0).to(tl.int64) * neurons + j",
    "inside = j < neurons",
    "previous = tl.load(initial_output_at + i, mask=inside, other=0)",
]
_LOAD_WEIGHTS = {
    "matrix": [
        "both = inside[:, None] & inside[None, :]",
        "weight = tl.load(weight_at + j[:, None] * neurons + j[None, :], mask=both, other=0)",
        "bias = tl.load(bias_at + j, mask=inside, other=0)",
    ],
    "others": ["weight = tl.load(weight_at + i, mask=inside, other=0)"],
}
_FEEDBACK = {
    "matrix": "tl.sum(weight * previous[None, :], 1) + bias",
    "others": "weight * (tl.sum(previous, 0) - previous)",
}
_TRANSPOSED_FEEDBACK = {
    "matrix": "tl.sum(weight * previous[:, None], 0)",
    "others": "tl.sum(weight * previous, 0) - weight * previous",
}

# Adds one time step's feedback of kind "others", for samples that are too wide for one block.
WIDE_INHIBITION_SOURCE = (
    _IMPORTS
    + """
@triton.jit(do_not_specialize=["size"])
def add_inhibition(
    size, target_at, source_at, previous_at, weight_at, REVERSE: tl.constexpr, BLOCK: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64) * size
    j = tl.arange(0, BLOCK)
    sums = tl.full([BLOCK], 0, target_at.dtype.element_ty)
    for first in range(0, size, BLOCK):
        i = row + first + j
        inside = first + j < size
        previous = tl.load(previous_at + i, mask=inside, other=0)
        sums += tl.load(weight_at + i, mask=inside, other=0) * previous if REVERSE else previous
    total = tl.sum(sums, 0)
    for first in range(0, size, BLOCK):
        i = row + first + j
        inside = first + j < size
        previous = tl.load(previous_at + i, mask=inside)
        weight = tl.load(weight_at + i, mask=inside)
        feedback = total - weight * previous if REVERSE else weight * (total - previous)
        tl.store(target_at + i, tl.load(source_at + i, mask=inside) + feedback, mask=inside)
"""
)


class FeedbackPorts(NamedTuple):
    """The fields of a `FeedbackLoop` that change the generated code."""

    kind: CouplingKind
    input_port: str
    output_port: str


def generate_source(scan: Scan, feedback: FeedbackPorts | None = None) -> str:
    """Generate a module that defines the Triton function `scan.name`."""
    parameters = list(_COUNTERS)
    before_loop = list(_SETUP)
    if feedback:
        parameters += _FEEDBACK_PARAMETERS
        before_loop = _FEEDBACK_SETUP + _LOAD_WEIGHTS[feedback.kind]
    loads: list[str] = []
    stores: list[str] = []
    after_loop: list[str] = []
    next_values: dict[str, str] = {}  # what each variable becomes for the next iteration

    for port in scan.ports:
        parameters += _port_parameters(port)
        address = _address(port)
        if port.role == "carry":
            assert port.load is not None and port.store is not None
            variable = scan.variable(port.load)
            initial = _LOAD_CARRY.format(port.name)
            before_loop.append(f"{variable} = {initial}.to({_TYPES[port.dtype]})")
            next_values[variable] = scan.variable(port.store)
            after_loop.append(f"tl.store(final_{port.name}_at + i, {variable}, mask=inside)")
            continue
        if port.load is not None:
            variable = scan.variable(port.load)
            dtype = _TYPES[scan.nodes[port.load].dtype]
            load = f"{variable} = tl.load({address}, mask=inside).to({dtype})"
            if feedback and port.name == feedback.input_port:
                external = "tl.load(external_at + i + t * external_stride, mask=inside)"
                formulas = _TRANSPOSED_FEEDBACK if scan.reverse else _FEEDBACK
                loads.append(f"{variable} = {external} + ({formulas[feedback.kind]})")
                loads.append(f"tl.store({address}, {variable}, mask=inside)")
            elif port.role == "read":
                loads.append(load)
            else:
                before_loop.append(load)
        if port.store is not None:
            value = scan.variable(port.store)
            stores.append(f"tl.store({address}, {value}, mask=inside)")
            if feedback and port.name == feedback.output_port:
                next_values["previous"] = f"tl.where(inside, {value}, 0).to(weight.dtype)"

    body = [*loads, *scan.statements(_expression), *stores]
    if next_values:  # in one assignment, because one variable may take another's old value
        body.append(f"{', '.join(next_values)} = {', '.join(next_values.values())}")
    return _IMPORTS + _TEMPLATE.format(
        name=scan.name,
        integers=[name for name in parameters if not name.endswith("_at")],
        parameters=", ".join(parameters),
        time="steps - 1 - step" if scan.reverse else "step",
        before_loop="\n".join(" " * 4 + line for line in before_loop),
        body="\n".join(" " * 8 + line for line in body),
        after_loop="\n".join(" " * 4 + line for line in after_loop),
    )


def _port_parameters(port: Port) -> list[str]:
    """The kernel's parameters for a port, in the order in which `launcher` passes them."""
    if port.role == "carry":
        return [f"{port.name}_at", f"{port.name}_stride", f"final_{port.name}_at"]
    if port.role in ("read", "write"):
        return [f"{port.name}_at", f"{port.name}_stride"]
    return [f"{port.name}_at"]


def _address(port: Port) -> str:
    """The code for the address of each neuron's element at step t."""
    if port.role == "uniform":
        return f"{port.name}_at + 0 * i"
    if port.role in ("read", "write"):
        return f"{port.name}_at + i + t * {port.name}_stride"
    return f"{port.name}_at + i"


def _expression(node: Node, args: list[str]) -> str:
    dtype = _TYPES[node.dtype]
    if node.op == "cast":
        return f"{args[0]} != 0" if node.dtype == torch.bool else f"{args[0]}.to({dtype})"
    if node.op == "step":
        return f"tl.full([BLOCK], step, {dtype})"
    if node.op == "constant":
        if node.dtype.is_floating_point and not math.isfinite(float(node.text)):
            return f'tl.full([BLOCK], float("{node.text}"), {dtype})'  # inf or nan
        return f"tl.full([BLOCK], {node.text}, {dtype})"
    return _PRIMITIVE_CODE[node.op].format(*args)
