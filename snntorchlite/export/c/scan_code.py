"""Prints a scan as a loop over its neurons, which computes one step of their equations."""

from collections import defaultdict
from typing import NamedTuple

import torch

from ...graph.nodes import Node
from ...graph.stepping.scans import BoundScan
from ...kernels.compiler.graph import Node as Primitive
from ...kernels.compiler.scan import Scan
from ...kernels.compiler.supported_ops import COMPARISONS, MATH_FUNCTIONS, OPERATORS
from .layer_code import LayerCode
from .loops import Loops, without_repeats
from .syntax import TYPES, as_identifier_part, spell_number

_OPERATORS = OPERATORS | {"div": "{0} / {1}", "where": "{0} ? {1} : {2}"}
_FUNCTIONS = {name: name for name in (*MATH_FUNCTIONS, "floor", "sqrt", "pow")} | {"abs": "fabs"}
_ARITHMETIC = ("add", "sub", "mul", "neg", "abs")
_MAX_INLINED_LENGTH = 56  # characters; a longer expression gets a variable


class _Expression(NamedTuple):
    code: str
    is_compound: bool = False

    def __str__(self) -> str:
        """The code as the operand of an operator."""
        return f"({self.code})" if self.is_compound or self.code[0] == "-" else self.code


def write_scan(node: Node, code: LayerCode) -> None:
    bound: BoundScan = node.layer
    scan = bound.scan
    operands = {name: without_repeats(values) for name, values in bound.operands.items()}
    inputs = dict(zip(bound.input_ports, zip(node.inputs, code.inputs, strict=True), strict=True))
    shapes = [source.shape for source in node.inputs]
    shapes += [operands[port.name].shape for port in scan.ports if port.name in operands]
    loops = Loops(node.shape, shapes)
    index = loops.index(node.shape)
    state_names = _name_state_variables(bound)

    values: dict[int, _Expression] = {}
    loads: list[str] = []
    targets = {"output": f"{code.output}[{index}]"}
    for port in scan.ports:
        if port.load is None:
            continue
        if port.name in operands:
            constant = code.read_constant(port.name, operands[port.name], loops)
            values[port.load] = _Expression(constant)
            continue
        if port.role == "carry":
            name = state_names[port.name]
            array = code.add_state(name, node.shape, bound.initial_state[port.name])
            variable, element = f"old_{name}", f"{array}[{index}]"
            targets[port.name] = element
        else:
            source, array = inputs[port.name]
            variable, element = port.name, f"{array}[{loops.index(source.shape)}]"
        loads.append(f"const {_variable_type(port.dtype)} {variable} = {element};")
        values[port.load] = _Expression(variable)

    equations = _write_equations(scan, values, can_overflow=code.dtype.is_floating_point)
    stores = [
        f"{targets[port.name]} = {values[port.store].code};"
        for port in scan.ports
        if port.store is not None
    ]
    code.title = bound.title
    code.body = loops.around([*loads, *equations, *stores])


def _name_state_variables(bound: BoundScan) -> dict[str, str]:
    """The user's own name for each port of the state, as far as C allows it."""
    ports = list(bound.state_names)
    names = [as_identifier_part(name) for name in bound.state_names.values()]
    are_distinct = all(names) and len(set(names)) == len(names)
    return dict(zip(ports, names if are_distinct else ports, strict=True))


def _write_equations(scan: Scan, values: dict[int, _Expression], can_overflow: bool) -> list[str]:
    """Add an expression for each primitive to `values`, and return the variables that they use.

    `can_overflow` is about integers. Those of an integer network cannot, by their formats.
    """
    users: dict[int, list[Primitive | None]] = defaultdict(list)  # None stands for a port
    for primitive in scan.nodes.values():
        for argument in primitive.args:
            users[argument].append(primitive)
    for port in scan.ports:
        if port.store is not None:
            users[port.store].append(None)

    statements: list[str] = []
    for index, primitive in scan.nodes.items():
        if primitive.op == "load":
            continue
        if primitive.op == "constant":
            values[index] = _Expression(_spell_constant(primitive))
            continue
        arguments = [values[argument] for argument in primitive.args]
        if primitive.op in _ARITHMETIC and not primitive.dtype.is_floating_point:
            expression = _express_integers(primitive, arguments, can_overflow)
        else:
            expression = _express(primitive, arguments, scan.nodes[primitive.args[0]].dtype)
        is_short = len(expression.code) <= _MAX_INLINED_LENGTH
        if not (is_short and _can_inline(primitive, users[index])):
            variable = f"t{len(statements) + 1}"
            declaration = f"const {_variable_type(primitive.dtype)} {variable}"
            statements.append(f"{declaration} = {expression.code};")
            expression = _Expression(variable)
        values[index] = expression
    return statements


def _can_inline(primitive: Primitive, users: list[Primitive | None]) -> bool:
    """Whether the value needs no variable. Compilers warn of some integer expressions inline."""
    if len(users) > 1 or primitive.op in _FUNCTIONS:
        return False
    if users[0] is None:
        return True
    # GCC vectorises a cast of a comparison, or a choice of two values, only if they are variables.
    if primitive.dtype == torch.bool:
        return users[0].op != "cast"
    if not primitive.dtype.is_floating_point:
        return users[0].op in ("add", "sub", "mul", "bitwise_or", "bitwise_right_shift")
    return users[0].op not in ("where", "cast")


def _variable_type(dtype: torch.dtype) -> str:
    is_narrow = dtype.itemsize < 4
    return "int32_t" if is_narrow else TYPES[dtype]


def _spell_constant(primitive: Primitive) -> str:
    if primitive.dtype == torch.bool:
        return "1" if primitive.text == "True" else "0"
    if primitive.dtype.is_floating_point:
        return spell_number(float(primitive.text), primitive.dtype)
    return spell_number(torch.tensor(int(primitive.text)), primitive.dtype)


def _express(
    primitive: Primitive, arguments: list[_Expression], argument_dtype: torch.dtype
) -> _Expression:
    op, dtype = primitive.op, primitive.dtype
    if op == "cast":
        return _Expression(_cast(arguments[0], argument_dtype, dtype), is_compound=True)
    if op in COMPARISONS and len(set(arguments)) == 1 and not argument_dtype.is_floating_point:
        # Compilers warn of such a comparison, and without it, of an unused variable.
        return _Expression(f"((void){arguments[0]}, {int(op in ('eq', 'le', 'ge'))})")
    if op in _FUNCTIONS:
        suffix = "f" if dtype == torch.float32 else ""
        return _Expression(f"{_FUNCTIONS[op]}{suffix}({', '.join(a.code for a in arguments)})")
    return _Expression(_OPERATORS[op].format(*arguments), is_compound=True)


def _cast(value: _Expression, source: torch.dtype, target: torch.dtype) -> str:
    if target == torch.bool:
        return f"{value} != 0"
    if target.is_floating_point or not source.is_floating_point:
        return f"({TYPES[target]}){value}"
    # C leaves the result undefined for a number that is out of range. This is what x86 gives.
    bits = 64 if target == torch.int64 else 32
    limit = spell_number(2.0 ** (bits - 1), source)
    whole = f"{value} > -{limit} && {value} < {limit} ? (int{bits}_t){value} : INT{bits}_MIN"
    return whole if target.itemsize >= 4 else f"({TYPES[target]})({whole})"


def _express_integers(
    primitive: Primitive, arguments: list[_Expression], can_overflow: bool
) -> _Expression:
    if can_overflow:
        code = _wrap_around(primitive.op, arguments, primitive.dtype)
    else:
        code = (OPERATORS | {"abs": "{0} < 0 ? -{0} : {0}"})[primitive.op].format(*arguments)
    return _Expression(code, is_compound=True)


def _wrap_around(op: str, arguments: list[_Expression], dtype: torch.dtype) -> str:
    """Integer arithmetic that overflows as torch's does. C defines that only for unsigned types."""
    unsigned = "uint64_t" if dtype == torch.int64 else "uint32_t"
    operands = [f"({unsigned}){argument}" for argument in arguments]
    if op == "abs":
        return f"{arguments[0]} < 0 ? ({TYPES[dtype]})-{operands[0]} : {arguments[0]}"
    return f"({TYPES[dtype]})({OPERATORS[op].format(*operands)})"
