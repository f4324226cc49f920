"""The two equations of an eligibility trace E = ∂state/∂parameter, over a chunk of n steps.

    gradient = backpropagation within the chunk + q · E
    E ← (A_n ⋯ A_1) E + Σ_t (A_n ⋯ A_{t+1} b_t) ⊗ p_t

Here q is the gradient at the chunk's first state, A_t and b_t are the derivatives of a neuron's
state by its previous state and by its input, and p_t is the presynaptic activity. The method is
that of Bellec et al. (Nature Communications 11, 2020), in the chunks of Baronig et al.
(arXiv:2506.14464).

A trace is [batch, ..., inputs]. It has a row for each neuron of each sample, with a value for each
of that neuron's weights. For a bias or a neuron parameter, the row has one value.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._torch_utils import no_autocast

Traces = dict[str, Tensor]  # of one state variable, by the name of the parameter


def attach_traces(variable: Tensor, traces: Traces, parameters: dict[str, Tensor]) -> Tensor:
    """The state variable, whose gradient q will add q · E to the gradient of each parameter."""
    if not traces:
        return variable
    for name, trace in traces.items():
        if trace.shape[:-1] != variable.shape:
            raise ValueError(
                f"the trace for {name} has shape {list(trace.shape)}, but its neurons' state has "
                f"{list(variable.shape)}; select the same samples in every tensor of the state"
            )
    return _TraceGradient.apply(variable, traces.values(), *(parameters[name] for name in traces))


class _TraceGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, variable: Tensor, traces: Any, *parameters: Tensor) -> Tensor:
        ctx.save_for_backward(*traces)
        ctx.shapes = [parameter.shape for parameter in parameters]
        return variable.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with no_autocast(grad):
            pairs = zip(ctx.saved_tensors, ctx.shapes, strict=True)
            return grad, None, *(_weigh_trace(grad, trace, shape) for trace, shape in pairs)


def _weigh_trace(grad: Tensor, trace: Tensor, parameter_shape: torch.Size) -> Tensor:
    """q · E, summed over the samples and neurons that share each value of the parameter."""
    inputs = trace.shape[-1]
    rows = parameter_shape.numel() // inputs
    if inputs == 1:
        return (grad * trace[..., 0]).reshape(-1, rows).sum(0).view(parameter_shape)
    by_row = trace.reshape(-1, rows, inputs).transpose(0, 1)
    grad_by_row = grad.reshape(-1, rows).T.contiguous()
    return torch.bmm(grad_by_row[:, None], by_row).view(parameter_shape)


def weight_increment(sensitivity: Tensor, presynaptic: Tensor, outputs: int) -> Tensor:
    """Σ_t c_t ⊗ p_t, for a weight matrix that has that many rows.

    Args:
        sensitivity: c_t = A_n ⋯ A_{t+1} b_t, the derivative of a variable's last value by the
            neurons' input at each step, [T, batch, ...].
        presynaptic: the matrix's input [T, batch, ..., inputs], whose first axes may be folded.
    """
    steps, inputs = len(sensitivity), presynaptic.shape[-1]
    by_sample = sensitivity.reshape(steps, -1, outputs).permute(1, 2, 0)
    activity = presynaptic.to(sensitivity.dtype).reshape(steps, -1, inputs).transpose(0, 1)
    return torch.bmm(by_sample, activity).view(*sensitivity.shape[1:], inputs)


def add_earlier_traces(increments: Traces, decay: Tensor, earlier: Traces) -> None:
    """Add (A_n ⋯ A_1) E to the increments in place, for one entry `decay` of that matrix."""
    decay = decay[..., None]
    for name, trace in earlier.items():
        increments[name].addcmul_(decay, trace)
