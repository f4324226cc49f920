"""The derivatives of each neuron's last state by its own inputs, from the backward kernels.

The neurons of a layer are independent, so one backward pass with a gradient of 1 for a state
variable gives that variable's derivatives for all neurons at once. In a coupled layer, the saved
current takes the place of the input, so the feedback counts as a constant.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from .compiler.scan import Buffers
from .pass_runner import FallBack, Passes


def derivatives_of_last_state(
    passes: Passes,
    fall_back: FallBack,
    saved: Buffers,
    variables: Sequence[str],
    operands: Sequence[str],
) -> Iterator[Buffers]:
    """For each of the variables, yield its derivatives by "x", the variables and the operands.

    `saved` is what the forward pass saved. A derivative is [T, batch, ...] for "x", and otherwise
    has the shape of one step, even for an operand that all neurons share.
    """
    independent = _independent_passes(passes, tuple(operands))
    buffers = {name: saved[name].detach() for name in independent.inputs}
    step_shape = buffers["x"].shape[1:]
    for name in operands:
        buffers[name] = buffers[name].expand(step_shape).contiguous()
    wanted = frozenset(["x", *variables, *operands])
    for variable in variables:
        # The other variables get zeros, so that the same kernel serves for all of them.
        seeds = {
            f"grad_{name}": buffers[name].new_full(step_shape, float(name == variable))
            for name in variables
        }
        found = independent.backward_or_replay(buffers | seeds, wanted, fall_back)
        for name in wanted.difference(found):
            found[name] = buffers[name].new_zeros(buffers[name].shape)
        yield {name: value.to(buffers[variable].dtype) for name, value in found.items()}


@lru_cache(maxsize=256)
def _independent_passes(passes: Passes, operands: tuple[str, ...]) -> Passes:
    """The same neurons without coupling, and each with its own copy of these operands."""
    tape = passes.program.tape
    leaves = []
    for leaf, name in zip(tape.leaves, passes.program.input_names, strict=True):
        leaves.append(leaf._replace(role="per_neuron") if name in operands else leaf)
    tape = tape._replace(leaves=tuple(leaves))
    return Passes(passes.program._replace(tape=tape, record=(), returns_state=True, coupling=None))
