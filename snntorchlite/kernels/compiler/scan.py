"""Defines scans, and derives the scan of the forward pass from a tape.

A scan is a loop over time whose body is a graph, and in which every neuron is independent of the
others. It reads and writes buffers through its ports. Each scan becomes one kernel.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...backends import Unfusable, compiler_errors_as_unfusable
from .call_tape import Leaf, LeafRole, Tape
from .feedback_coupling import CouplingKind
from .graph import Graph, Node
from .lowering import GraphRecorder, run_isolated

T = TypeVar("T")
Buffers = dict[str, Tensor]  # the tensors that scans read and write, by name
PortRole = Literal["read", "write", "carry", "per_neuron", "uniform"]

_PORT_ROLES: dict[LeafRole, PortRole] = {
    "stream": "read",
    "state": "carry",
    "per_neuron": "per_neuron",
    "uniform": "uniform",
}


class Port(NamedTuple):
    """Connects a scan to the buffer with the same name. With N neurons, its role is one of these:

    - "read": an input [T, N].
    - "write": an output [T, N].
    - "carry": a value [N] that is carried from each step to the next. It starts from its buffer,
      or from zeros if there is none. It ends in the buffer "final_<name>", if there is one.
    - "per_neuron": an input [N] that is constant over time.
    - "uniform": an input that is one number for all neurons and steps.
    """

    name: str
    role: PortRole
    dtype: torch.dtype  # of the buffer, which may be in half precision
    load: int | None = None  # the node that reads the port
    store: int | None = None  # the node whose value is written to the port


@dataclass(frozen=True, eq=False)
class Scan:
    name: str
    nodes: dict[int, Node]  # by their index in the graph, in execution order
    ports: tuple[Port, ...]
    reverse: bool = False  # whether it runs from the last time step to the first

    def statements(self, expression: Callable[[Node, list[str]], str]) -> Iterator[str]:
        """Generate the loop's assignments. `expression` turns a node and its arguments to code."""
        for index, node in self.nodes.items():
            if node.op != "load":
                arguments = [self.variable(arg) for arg in node.args]
                yield f"{self.variable(index)} = {expression(node, arguments)}"

    def variable(self, index: int) -> str:
        """The name of a node's variable in the generated code."""
        node = self.nodes[index]
        return node.text if node.op == "load" else f"t{list(self.nodes).index(index)}"


class Program(NamedTuple):
    """A tape with the options of a run: everything that decides which scans the run needs."""

    tape: Tape
    record: tuple[int, ...]  # the indices of the state variables to return for every time step
    storage_dtype: torch.dtype  # of the input, and of floating-point outputs
    returns_state: bool = True  # whether the state after the last step is returned
    coupling: CouplingKind | None = None

    @property
    def state_leaves(self) -> tuple[Leaf, ...]:
        return self.tape.leaves[1 : len(self.tape.results)]

    @property
    def input_names(self) -> list[str]:
        """The name of the buffer for each of the tape's leaves. Each is a valid variable name."""
        names = []
        for position, leaf in enumerate(self.tape.leaves):
            if leaf.role == "state":
                identifier = re.sub("[^0-9A-Za-z]", "_", leaf.name)
                names.append(f"s{position - 1}_{identifier}")
            else:
                names.append(leaf.name)
        return names

    @property
    def state_names(self) -> list[str]:
        """The name of the buffer for each state variable."""
        return self.input_names[1 : len(self.tape.results)]

    @property
    def output_dtypes(self) -> dict[str, torch.dtype]:
        """The dtype of each result [T, ...] by name: the output, then each recorded variable."""
        dtypes = {"output": self.tape.results[0].dtype}
        for index in self.record:
            dtypes[f"trace{index}"] = self.state_leaves[index].ref.dtype
        return {name: output_dtype(dtype, self.storage_dtype) for name, dtype in dtypes.items()}


def output_dtype(computed: torch.dtype, given: torch.dtype) -> torch.dtype:
    """A floating-point result is returned in the dtype of the `given` floating-point input."""
    return given if computed.is_floating_point and given.is_floating_point else computed


class ScanBuilder:
    """Lowers a program's tape to a graph, and builds scans from parts of that graph.

    Attributes:
        inputs, results: the one-element tensors on which the tape was replayed, by buffer name.
            The new value of a state variable has the same name as the old one.
        input_ports: the ports from which a scan can read the graph's inputs.
    """

    def __init__(self, program: Program, differentiable: Collection[str] = ()) -> None:
        self.program = program
        self.state_names = program.state_names
        self.recorder = GraphRecorder()
        self.graph: Graph = self.recorder.graph
        leaves = dict(zip(program.input_names, program.tape.leaves, strict=True))

        self.inputs = {
            name: self.recorder.add_input(name, leaf.ref.dtype, leaf.ref.is_scalar)
            for name, leaf in leaves.items()
        }
        for name in differentiable:
            self.inputs[name].requires_grad_()
        with self.recorder:
            # The step gets copies, because it may work in place.
            output, *new_state = program.tape.replay([x.clone() for x in self.inputs.values()])
            self.results = {"output": output}
            for name, value in zip(self.state_names, new_state, strict=True):
                self.results[name] = value.to(self.inputs[name].dtype)
        for index in program.record:
            self.results[f"trace{index}"] = self.results[self.state_names[index]]

        self.input_ports: dict[str, Port] = {}
        for name, leaf in leaves.items():
            role = _PORT_ROLES[leaf.role]
            dtype = program.storage_dtype if name == "x" else leaf.ref.dtype
            store = self.node_of(self.results[name]) if role == "carry" else None
            self.input_ports[name] = Port(name, role, dtype, self.node_of(self.inputs[name]), store)

    def node_of(self, value: Tensor) -> int:
        return self.recorder.node_of(value, value.dtype)

    def build_scan(self, name: str, ports: list[Port], reverse: bool = False) -> Scan:
        """Build the scan that writes `ports`, with only the inputs and nodes that those need."""
        ports, indices = find_dependencies(self.graph, ports, self.input_ports.values())
        nodes = {index: self.graph.nodes[index] for index in sorted(indices)}
        return Scan(name, nodes, tuple(ports), reverse)

    def replace_node_with_port(self, port: Port) -> None:
        """Make later scans read the node `port.load` from that port, instead of computing it."""
        assert port.load is not None
        self.graph.nodes[port.load] = Node("load", port.dtype, (), port.name)
        self.input_ports = {
            name: other for name, other in self.input_ports.items() if other.load != port.load
        }
        self.input_ports[port.name] = port


def find_dependencies(
    graph: Graph, ports: list[Port], input_ports: Collection[Port]
) -> tuple[list[Port], set[int]]:
    """Extend `ports` by the input ports that they depend on. Also returns the nodes they need."""
    while True:  # a carry that is added has a new value to compute, which may need more inputs
        roots = [port.load for port in ports] + [port.store for port in ports]
        nodes = graph.ancestors(root for root in roots if root is not None)
        missing = [port for port in input_ports if port.load in nodes and port not in ports]
        if not missing:
            return ports, nodes
        ports = ports + missing


def derive_forward_scan(program: Program) -> Scan:
    """Derive the scan that computes the output, the recorded variables and the final state."""

    def derive() -> Scan:
        builder = ScanBuilder(program)
        ports = [builder.input_ports[name] for name in builder.state_names]
        for name, dtype in program.output_dtypes.items():
            ports.append(Port(name, "write", dtype, store=builder.node_of(builder.results[name])))
        return builder.build_scan("forward", ports)

    return run_derivation(derive)


def derive_output_scan(program: Program) -> Scan:
    """Derive the scan that computes only the output, and the state that the output depends on."""

    def derive() -> Scan:
        builder = ScanBuilder(program)
        output = builder.node_of(builder.results["output"])
        port = Port("output", "write", program.output_dtypes["output"], store=output)
        return builder.build_scan("output", [port])

    return run_derivation(derive)


def run_derivation(derive: Callable[[], T]) -> T:
    """Run `derive` apart from the caller's torch modes, and raise `Unfusable` if it fails."""
    with compiler_errors_as_unfusable("the derivation of its kernels"):
        try:
            return run_isolated(derive)
        except RuntimeError as error:
            raise Unfusable(f"its step could not be differentiated ({error})") from error
