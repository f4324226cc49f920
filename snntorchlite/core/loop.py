"""The plain loop over a `step`, which defines what is right."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.compiler.scan import output_dtype
from .state import Output, State
from .step_recorder import Step


def plain_loop(step: Step, x: Tensor, first: Tensor, state: State, record: Sequence[str]) -> Output:
    """The reference: every fast path is tested against this."""
    state = {name: value.clone() for name, value in state.items()}  # a step may work in place
    if x.shape[0] == 0:
        output, _ = step(first, {name: value.clone() for name, value in state.items()})
        traces = {name: state[name].unsqueeze(0)[:0] for name in record}
        return in_dtype(x.dtype, output.unsqueeze(0)[:0], state, traces)
    outputs, states = [], []
    for x_t in x.to(first.dtype).unbind():
        output, new_state = step(x_t, dict(state))
        state = {
            name: value.to(output_dtype(value.dtype, state.get(name, value).dtype))
            for name, value in new_state.items()
        }
        is_state = [value for value in state.values() if value is output]
        outputs.append(output.clone() if is_state else output)
        states.append({name: state[name].clone() for name in record})
    traces = {name: torch.stack([past[name] for past in states]) for name in record}
    return in_dtype(x.dtype, torch.stack(outputs), state, traces)


def in_dtype(dtype: torch.dtype, output: Tensor, state: State, traces: State) -> Output:
    traces = {name: trace.to(output_dtype(trace.dtype, dtype)) for name, trace in traces.items()}
    return Output(output.to(output_dtype(output.dtype, dtype)), state, traces)
