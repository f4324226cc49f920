"""Scans: loops over time, for every neuron alone. Both emitters print nothing else.

The forward pass is one scan. The backward pass is two: the first runs the step again and keeps
its history, and the second walks back in time through the vector-Jacobian product.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...backends import Unfusable, compiler_errors_as_unfusable
from .coupling import Kind
from .graph import Graph, Node, Recorder, isolated
from .tape import Leaf, Tape

T = TypeVar("T")
Role = Literal["read", "write", "carry", "lane", "uniform"]
_ROLES: dict[str, Role] = {"stream": "read", "state": "carry", "lane": "lane", "uniform": "uniform"}


class Port(NamedTuple):
    """A buffer of a scan.

    "read" and "write" are [T, N]. A "carry" is [N] and changes at each step: it starts from its
    buffer (zeros if none) and ends in "final_<name>", if there is one. "lane" is [N] and "uniform"
    is one number; both are constant.
    """

    name: str
    role: Role
    dtype: torch.dtype  # as stored, which may be half precision
    load: int | None = None  # the node that stands for its value
    store: int | None = None  # the node whose value it is given


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    nodes: dict[int, Node]
    ports: tuple[Port, ...]
    reverse: bool = False

    def statements(self, expression: Callable[[Node, list[str]], str]) -> Iterator[str]:
        """An assignment for each computed node, given the code of a node from its arguments'."""
        for index, node in self.nodes.items():
            if node.op != "load":
                yield f"{self.variable(index)} = " + expression(
                    node, [self.variable(arg) for arg in node.args]
                )

    def variable(self, index: int) -> str:
        node = self.nodes[index]
        return node.text if node.op == "load" else f"t{list(self.nodes).index(index)}"


class Program(NamedTuple):
    """All that decides which scans a run needs."""

    tape: Tape
    record: tuple[int, ...]  # which state variables are traced
    storage: torch.dtype  # of the input, and of floating-point outputs
    final: bool = True  # whether the state after the last step is wanted
    coupling: Kind | None = None

    @property
    def states(self) -> tuple[Leaf, ...]:
        return self.tape.leaves[1 : len(self.tape.results)]

    @property
    def inputs(self) -> list[str]:
        """A buffer's name for each of the tape's leaves."""
        return [
            f"s{i}_{re.sub('[^0-9A-Za-z]', '_', leaf.name)}" if leaf.role == "state" else leaf.name
            for i, leaf in enumerate(self.tape.leaves, -1)
        ]

    @property
    def outputs(self) -> dict[str, torch.dtype]:
        """The buffers that vary with time: the output, then each trace."""
        dtypes = {"output": self.tape.results[0].dtype}
        dtypes |= {f"trace{i}": self.states[i].ref.dtype for i in self.record}
        return {name: output_dtype(dtype, self.storage) for name, dtype in dtypes.items()}


def output_dtype(computed: torch.dtype, given: torch.dtype) -> torch.dtype:
    """Floating-point results come back in the dtype that the input came in."""
    return given if computed.is_floating_point and given.is_floating_point else computed


class _Derivation:
    """The graph of one step, ready to be differentiated and cut into scans."""

    def __init__(self, program: Program, differentiable: Collection[str] = ()) -> None:
        self.program = program
        self.recorder = Recorder()
        self.graph: Graph = self.recorder.graph
        self.leaves = {
            name: self.recorder.stand_in(name, leaf.ref.dtype, scalar=leaf.ref.scalar)
            for name, leaf in zip(program.inputs, program.tape.leaves, strict=True)
        }
        for name in differentiable:
            self.leaves[name].requires_grad_()
        self.states = program.inputs[1 : len(program.tape.results)]
        with self.recorder:
            output, *new = program.tape.replay([leaf.clone() for leaf in self.leaves.values()])
            self.results = {"output": output} | {
                name: value.to(self.leaves[name].dtype)
                for name, value in zip(self.states, new, strict=True)
            }
        self.results |= {f"trace{i}": self.results[self.states[i]] for i in program.record}
        self.sources: dict[str, Port] = {}
        for name, leaf in zip(program.inputs, program.tape.leaves, strict=True):
            role = _ROLES[leaf.role]
            store = self.node(self.results[name]) if role == "carry" else None
            dtype = program.storage if name == "x" else leaf.ref.dtype
            self.sources[name] = Port(name, role, dtype, self.node(self.leaves[name]), store)

    def node(self, value: Tensor) -> int:
        return self.recorder.node(value, value.dtype)

    def scan(self, name: str, ports: list[Port], reverse: bool = False) -> Scan:
        """The scan that fills `ports`, with the sources that they need and nothing else."""
        ports, needed = _needed(self.graph, ports, self.sources)
        return Scan(name, {i: self.graph.nodes[i] for i in sorted(needed)}, tuple(ports), reverse)

    def read_instead(self, port: Port) -> None:
        """From now on, take the node `port.load` from that port."""
        assert port.load is not None
        self.graph.nodes[port.load] = Node("load", port.dtype, (), port.name)
        self.sources = {name: old for name, old in self.sources.items() if old.load != port.load}
        self.sources[port.name] = port


def forward_scan(program: Program) -> Scan:
    def derive() -> Scan:
        step = _Derivation(program)
        ports = [step.sources[name] for name in step.states]
        for name, dtype in program.outputs.items():
            ports.append(Port(name, "write", dtype, store=step.node(step.results[name])))
        return step.scan("forward", ports)

    return _derived(derive)


def backward_scans(
    program: Program, wanted: frozenset[str], given: frozenset[str]
) -> tuple[Scan, ...]:
    """Scans that fill "grad_<name>" for the `wanted` inputs, from that of the `given` results.

    A final state goes by its input's name. A gradient that nothing flows to gets no port.
    """

    def derive() -> tuple[Scan, ...]:
        floats = {
            name
            for name, leaf in zip(program.inputs, program.tape.leaves, strict=True)
            if leaf.role == "state" and leaf.ref.dtype.is_floating_point
        }
        step = _Derivation(program, wanted | floats)
        step_nodes = len(step.graph.nodes)
        grads = _gradients(step, given)
        ports = []
        for name, node in grads.items():
            dtype = step.leaves[name].dtype
            if name == "x":
                ports.append(Port("grad_x", "write", program.storage, store=node))
                continue
            total = step.graph.add("load", dtype, text=f"grad_{name}")
            store = node if name in floats else step.graph.add("add", dtype, total, node)
            port = step.sources[f"grad_{name}"] = Port(f"grad_{name}", "carry", dtype, total, store)
            if name in wanted:
                ports.append(port)
        history = _history(step, ports, step_nodes)
        scans = [step.scan("recompute", history)] if history else []
        for port in history:
            step.read_instead(Port(port.name, "read", port.dtype, load=port.store))
        return *scans, step.scan("backward", ports, reverse=True)

    return _derived(derive)


def _history(step: _Derivation, ports: list[Port], step_nodes: int) -> list[Port]:
    """The fewest values to keep for each time step, so that `ports` need no state.

    The step's nodes are cut in two at each point in turn: what crosses the cut is kept, and what
    follows it is computed again. For a LIF that is one value, the potential before the reset.
    """
    nodes, carried = step.graph.nodes, {step.sources[name].load for name in step.states}
    without_state = {name: port for name, port in step.sources.items() if port.load not in carried}
    needed = _needed(step.graph, ports, without_state)[1]
    if not needed & carried:
        return []
    varying = carried | {port.load for port in step.sources.values() if port.role == "read"}
    for index in range(step_nodes):
        if varying.intersection(nodes[index].args):
            varying.add(index)
    crossings = (
        {arg for i in needed if i >= cut for arg in nodes[i].args if arg < cut and arg in varying}
        for cut in range(len(step.leaves), step_nodes + 1)
    )
    fewest = min(crossings, key=len)
    kept = [i for i in sorted(fewest) if i in carried or nodes[i].op != "load"]
    return [Port(f"history{n}", "write", nodes[i].dtype, store=i) for n, i in enumerate(kept)]


def _needed(
    graph: Graph, ports: list[Port], sources: dict[str, Port]
) -> tuple[list[Port], set[int]]:
    """`ports` with the sources that they need, and the nodes that all of those need."""
    while True:
        nodes = graph.ancestors(i for p in ports for i in (p.load, p.store) if i is not None)
        more = [port for port in sources.values() if port.load in nodes and port not in ports]
        if not more:
            return ports, nodes
        ports = ports + more


def _derived(derive: Callable[[], T]) -> T:
    with compiler_errors_as_unfusable("the derivation of its kernels"):
        try:
            return isolated(derive)
        except RuntimeError as error:
            raise Unfusable(f"its step could not be differentiated ({error})") from error


def _gradients(step: _Derivation, given: frozenset[str]) -> dict[str, int]:
    """The node of each leaf's gradient in one step, from autograd itself."""
    loss = torch.zeros((), device="cpu")
    for name, result in step.results.items():
        if result.requires_grad and (name in given or name in step.states):
            incoming = step.recorder.stand_in(f"grad_{name}", result.dtype)
            # A scalar loss, because grad_outputs makes torch import sympy.
            loss = loss + (result * incoming).sum()
            port = Port(f"grad_{name}", "read", result.dtype, step.node(incoming))
            if name in step.states:
                zero = step.graph.constant(0, result.dtype)
                step.sources[port.name] = port._replace(role="carry", store=zero)
            else:
                step.sources[port.name] = port._replace(dtype=step.program.outputs[name])
    if not loss.requires_grad:
        return {}
    leaves = {name: leaf for name, leaf in step.leaves.items() if leaf.requires_grad}
    step.recorder.in_backward = True
    with step.recorder:
        grads = torch.autograd.grad(loss, list(leaves.values()), allow_unused=True)
    nodes = {name: step.node(g) for name, g in zip(leaves, grads, strict=True) if g is not None}
    return _gated(step.graph, nodes, step.states, given)


def _gated(
    graph: Graph, grads: dict[str, int], states: list[str], given: Collection[str]
) -> dict[str, int]:
    """Drop each term of the gradients until a gradient reaches it.

    Autograd skips a path that no gradient enters. Zeros in its place would differ: 0 × inf is NaN.
    """
    never = len(states) + 1
    first_step = {f"grad_{name}": 0 for name in given}

    def delay(index: int) -> int:
        return min((first_step.get(name, never) for name in graph.loads([index])), default=never)

    for _ in states:
        for name in states:
            if name in grads and name not in given and delay(grads[name]) < never:
                first_step[f"grad_{name}"] = delay(grads[name]) + 1

    def carries_gradient(index: int) -> bool:
        return any(name.startswith("grad_") for name in graph.loads([index]))

    @cache
    def gate(index: int, open_from: int) -> int:
        """The node's value, right from step `open_from` of the reverse loop on."""
        node, start = graph.nodes[index], delay(index)
        if not carries_gradient(index):
            return index
        zero = graph.constant(0, node.dtype)
        if start == never:
            return zero
        value = graph.add(node.op, node.dtype, *(gate(a, start) for a in node.args), text=node.text)
        if start == open_from or node.op == "load":
            return value
        counter = graph.add("step", torch.int32)
        is_open = graph.add("ge", torch.bool, counter, graph.constant(start, torch.int32))
        return graph.add("where", node.dtype, is_open, value, zero)

    return {
        name: gate(index, 0)
        for name, index in grads.items()
        if delay(index) < never or not carries_gradient(index)
    }
