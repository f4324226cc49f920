"""A layer of adaptive neurons that learns online in braintrace, as one `jit` program a chunk."""

from collections.abc import Callable
from functools import partial
from typing import Any

import brainstate
import braintrace
import jax
import jax.numpy as jnp
import numpy as np
from torch import Tensor

import snntorchlite as snn

from .jax_lif import as_tensors, spike


def _as_array(tensor: Tensor) -> Any:
    return jnp.asarray(tensor.detach().cpu().numpy())


class _Network(brainstate.nn.Module):
    """A copy of Linear, `AdaptiveLIF.from_decay` with or without recurrence, and Linear."""

    def __init__(self, ours: Any) -> None:
        super().__init__()
        dense, layer, readout = ours
        is_recurrent = isinstance(layer, snn.Recurrent)
        neuron = layer.neuron if is_recurrent else layer
        self.decay, self.increment = float(neuron.decay), float(neuron.increment)
        self.fade = float(np.exp(-neuron.dt / float(neuron.tau_adapt)))
        self.dense = brainstate.ParamState(_as_array(dense.weight.T))
        self.readout = brainstate.ParamState(_as_array(readout.weight.T))
        self.feedback = None
        if is_recurrent:
            self.feedback = brainstate.ParamState(_as_array(layer.connection.weight.T))

    def init_state(self, batch_size: int, **options: Any) -> None:
        zeros = partial(jnp.zeros, (batch_size, self.dense.value.shape[1]))
        # The potential is kept before its reset, so that the last spike needs no third variable.
        self.v = brainstate.HiddenState(zeros())
        self.adaptation = brainstate.HiddenState(zeros())

    def update(self, x: Any) -> Any:
        last = spike(self.v.value - 1 - self.adaptation.value)
        current = braintrace.matmul(x, self.dense.value)
        if self.feedback is not None:
            current += braintrace.matmul(last, self.feedback.value)
        self.adaptation.value = self.fade * (self.adaptation.value + self.increment * last)
        self.v.value = self.decay * jnp.where(last > 0, 0, self.v.value) + current
        return spike(self.v.value - 1 - self.adaptation.value) @ self.readout.value


def online_gradient(ours: Any, pairs: list[tuple[Tensor, Tensor]], method: str) -> Any:
    """A function that runs through the chunks, and returns the gradient of the first weights.

    With the method "multi-step", it backpropagates within each chunk, as snntorchlite does. With
    "single-step" it updates its traces at every step.
    """
    model = _Network(ours)
    chunks = [_as_array(chunk) for chunk, _ in pairs]
    chunk_targets = [_as_array(target) for _, target in pairs]
    batch = chunks[0].shape[1]
    learner = braintrace.compile(
        model, braintrace.D_RTRL, chunks[0][0], batch_size=batch, vjp_method=method
    )
    weights = model.states(brainstate.ParamState)

    def chunk_loss(chunk: Any, target: Any) -> Any:
        return jnp.sum((learner(braintrace.MultiStepData(chunk)) - target) ** 2)

    def step_loss(step: Any, target: Any) -> Any:
        return jnp.sum((learner(step) - target) ** 2)

    learn: Callable[..., Any]
    if method == "multi-step":
        learn = brainstate.transform.jit(brainstate.transform.grad(chunk_loss, weights))
    else:
        learn = brainstate.transform.jit(
            lambda *chunk: learner.etrace_grad(*chunk, step_fn=step_loss, reduction="sum")
        )

    @brainstate.transform.jit
    def reset() -> None:
        for state in (model.v, model.adaptation):
            state.value = jnp.zeros_like(state.value)
        learner.reset_state(batch_size=batch)

    def run() -> Tensor:
        reset()
        gradients = jax.block_until_ready([*map(learn, chunks, chunk_targets)])
        return sum(as_tensors([found["dense",] for found in gradients])).T  # type: ignore[union-attr]

    return run
