"""Derives the scans of the backward pass, by recording what autograd does for one time step.

The forward pass saves no state, so there are two scans. "recompute" runs the step again and stores
the history: the values of each time step that the gradient needs. "backward" then goes back
through time and applies the step's vector-Jacobian product.
"""

from collections.abc import Collection
from functools import cache

import torch

from .graph import Graph
from .scan import Port, Program, Scan, ScanBuilder, find_dependencies, run_derivation


def derive_backward_scans(
    program: Program, needs_grad: frozenset[str], has_grad: frozenset[str]
) -> tuple[Scan, ...]:
    """Derive the scans that write "grad_<name>" for each input that is named in `needs_grad`.

    They read "grad_<name>" for each result that is named in `has_grad`, where a final state has
    the name of the initial state. An input that no gradient reaches gets no port.
    """
    return run_derivation(lambda: _derive(program, needs_grad, has_grad))


def _derive(
    program: Program, needs_grad: frozenset[str], has_grad: frozenset[str]
) -> tuple[Scan, ...]:
    # Gradients travel back in time through the state, even if the initial state needs none.
    states = zip(program.state_names, program.state_leaves, strict=True)
    float_states = {name for name, leaf in states if leaf.ref.dtype.is_floating_point}
    builder = ScanBuilder(program, needs_grad | float_states)
    graph = builder.graph
    forward_node_count = len(graph.nodes)

    grad_ports = []
    for name, grad in _differentiate_step(builder, has_grad).items():
        if name == "x":
            grad_ports.append(Port("grad_x", "write", program.storage_dtype, store=grad))
            continue
        dtype = builder.inputs[name].dtype
        carried = graph.add("load", dtype, text=f"grad_{name}")
        # A state's gradient is passed to the step before. An operand's is summed over time.
        updated = grad if name in float_states else graph.add("add", dtype, carried, grad)
        port = Port(f"grad_{name}", "carry", dtype, carried, updated)
        builder.input_ports[port.name] = port
        if name in needs_grad:
            grad_ports.append(port)

    scans = []
    history = _choose_history(builder, grad_ports, forward_node_count)
    if history:
        scans.append(builder.build_scan("recompute", history))
    for port in history:
        builder.replace_node_with_port(Port(port.name, "read", port.dtype, load=port.store))
    scans.append(builder.build_scan("backward", grad_ports, reverse=True))
    return tuple(scans)


def _differentiate_step(builder: ScanBuilder, has_grad: frozenset[str]) -> dict[str, int]:
    """Add one step's backward pass to the graph, and return the node of each input's gradient."""
    # We differentiate a scalar loss, because `grad_outputs` would make torch import sympy.
    loss = torch.zeros((), device="cpu")
    for name, result in builder.results.items():
        is_state = name in builder.state_names
        if not (result.requires_grad and (is_state or name in has_grad)):
            continue
        grad_name = f"grad_{name}"
        incoming = builder.recorder.add_input(grad_name, result.dtype)
        loss = loss + (result * incoming).sum()
        load = builder.node_of(incoming)
        if is_state:  # it passes zero on, unless the old state turns out to have a gradient
            zero = builder.graph.add_constant(0, result.dtype)
            port = Port(grad_name, "carry", result.dtype, load, zero)
        else:
            port = Port(grad_name, "read", builder.program.output_dtypes[name], load)
        builder.input_ports[grad_name] = port
    if not loss.requires_grad:
        return {}

    inputs = {name: value for name, value in builder.inputs.items() if value.requires_grad}
    builder.recorder.in_backward = True
    with builder.recorder:
        grads = torch.autograd.grad(loss, list(inputs.values()), allow_unused=True)
    grad_nodes = {}
    for name, grad in zip(inputs, grads, strict=True):
        if grad is not None:
            grad_nodes[name] = builder.node_of(grad)
    return _mask_unreached_terms(builder.graph, grad_nodes, builder.state_names, has_grad)


def _mask_unreached_terms(
    graph: Graph, grads: dict[str, int], state_names: list[str], has_grad: Collection[str]
) -> dict[str, int]:
    """Make each term of the gradients zero until the iteration at which a gradient reaches it.

    Autograd skips a path that no gradient enters. Sending zeros along that path is not the same,
    because 0 × inf is NaN. Iterations are those of the reverse loop, so 0 is the last time step.
    """
    never = len(state_names) + 1
    arrivals = {f"grad_{name}": 0 for name in has_grad}

    def arrival(index: int) -> int:
        """The first iteration at which a gradient reaches the node."""
        return min((arrivals.get(name, never) for name in graph.input_names(index)), default=never)

    # A gradient needs one iteration to get from one state variable to another, and the longest
    # route visits them all.
    for _ in state_names:
        for name in state_names:
            if name in grads and name not in has_grad and arrival(grads[name]) < never:
                arrivals[f"grad_{name}"] = arrival(grads[name]) + 1

    def depends_on_gradient(index: int) -> bool:
        return any(name.startswith("grad_") for name in graph.input_names(index))

    @cache
    def mask(index: int, used_from: int) -> int:
        """Return a masked form of the node, which is correct from iteration `used_from` on."""
        if not depends_on_gradient(index):
            return index
        node = graph.nodes[index]
        start = arrival(index)
        zero = graph.add_constant(0, node.dtype)
        if start == never:
            return zero
        arguments = [mask(arg, start) for arg in node.args]
        value = graph.add(node.op, node.dtype, *arguments, text=node.text)
        if start == used_from or node.op == "load":
            return value
        iteration = graph.add("step", torch.int32)
        is_reached = graph.add("ge", torch.bool, iteration, graph.add_constant(start, torch.int32))
        return graph.add("where", node.dtype, is_reached, value, zero)

    masked = {}
    for name, index in grads.items():
        if arrival(index) < never or not depends_on_gradient(index):
            masked[name] = mask(index, 0)
    return masked


def _choose_history(
    builder: ScanBuilder, grad_ports: list[Port], forward_node_count: int
) -> list[Port]:
    """Choose the fewest values to store for each time step, so that the gradients need no state.

    Every way to cut the list of forward nodes in two is tried. The values that cross the cut are
    stored, and the nodes after it are computed again. For a LIF, the best cut stores one value:
    the potential before the reset.
    """
    nodes = builder.graph.nodes
    input_ports = builder.input_ports.values()
    state_loads = {builder.input_ports[name].load for name in builder.state_names}
    stateless_ports = [port for port in input_ports if port.load not in state_loads]
    _, needed = find_dependencies(builder.graph, grad_ports, stateless_ports)
    if not needed & state_loads:
        return []

    time_varying = state_loads | {port.load for port in input_ports if port.role == "read"}
    for index in range(forward_node_count):
        if time_varying.intersection(nodes[index].args):
            time_varying.add(index)

    def values_crossing(cut: int) -> set[int]:
        crossing: set[int] = set()
        for index in needed:
            if index >= cut:
                crossing.update(arg for arg in nodes[index].args if arg < cut)
        return crossing & time_varying

    cuts = range(len(builder.inputs), forward_node_count + 1)
    fewest = min(map(values_crossing, cuts), key=len)
    # The input and the noise are in memory already, so they need not be stored.
    stored = [i for i in sorted(fewest) if i in state_loads or nodes[i].op != "load"]
    return [
        Port(f"history{number}", "write", nodes[index].dtype, store=index)
        for number, index in enumerate(stored)
    ]
