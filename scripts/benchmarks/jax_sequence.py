"""A recurrent `SequenceNet` in JAX: the loss, its gradient and Adam in one program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from torch import Tensor

from .jax_lif import as_tensors, fastest


@jax.custom_vjp
def _spike(x: Any) -> Any:
    return (x >= 0).astype(x.dtype)


_spike.defvjp(lambda x: (_spike(x), x), lambda x, grad: (grad * 0.5 * jnp.exp(-5 * jnp.abs(x)),))


def _array(tensor: Tensor) -> Any:
    return jnp.asarray(tensor.detach().cpu().numpy())


class JaxNet:
    def __init__(self, net: Any) -> None:
        self.weights = {name: _array(value) for name, value in net.layers.named_parameters()}
        self.dt, self.tau = net.dt, net.layers.integrator.tau_mem.item()
        self.layers, self.dropout = len(net.layers) // 3, net.layers.dropout1.p

    def _layer(self, weights: Any, number: int, x: Any, unroll: int) -> Any:
        names = ("tau_mem", "tau_adapt", "a", "b")
        tau_mem, tau_adapt, a, b = (weights[f"lif{number}.neuron.{name}"] for name in names)
        leak, fade = (1 - jnp.exp(-self.dt / tau) for tau in (tau_mem, tau_adapt))
        connection = weights[f"lif{number}.connection.weight"].T

        def step(state: Any, current: Any) -> Any:
            spike, v, w = state
            v += leak * (current + spike @ connection - w - v)
            spike = _spike(v - 1)
            v *= 1 - jax.lax.stop_gradient(spike)
            return (spike, v, w + fade * (a * v + b * spike - w)), spike

        x = x @ weights[f"dense{number}.weight"].T + weights[f"dense{number}.bias"]
        return jax.lax.scan(step, (jnp.zeros_like(x[0]),) * 3, x, unroll=unroll)[1]

    def _loss(self, weights: Any, x: Any, labels: Any, key: Any, unroll: int) -> Any:
        for number in range(1, self.layers + 1):
            x = self._layer(weights, number, x, unroll)
            if key is not None:
                kept = jax.random.bernoulli(key, 1 - self.dropout, x.shape[1:])
                x *= kept / (1 - self.dropout)
        x, leak = (
            x @ weights["output.weight"].T + weights["output.bias"],
            1 - jnp.exp(-self.dt / self.tau),
        )
        output = jax.lax.scan(lambda v, i: (v + leak * (i - v),) * 2, 0 * x[0], x, unroll=unroll)[1]
        chosen = jax.nn.log_softmax(output) * jax.nn.one_hot(labels, output.shape[2])
        return -chosen.sum(2).mean(), output

    def checked(self, x: Tensor, labels: Tensor) -> list[Tensor]:
        """The output with no dropout, and the gradient of the first weights."""
        gradients, output = jax.grad(self._loss, has_aux=True)(
            self.weights, _array(x), _array(labels), None, 1
        )
        return as_tensors([output, gradients["dense1.weight"]])

    def _step(self, unroll: int, weights: Any, first: Any, second: Any, *batch: Any) -> Any:
        gradients, _ = jax.grad(self._loss, has_aux=True)(weights, *batch, unroll)
        norm = jnp.sqrt(sum((g**2).sum() for g in gradients.values()))
        gradients = jax.tree.map(lambda g: g / jnp.maximum(norm, 1), gradients)
        first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, first, gradients)
        second = jax.tree.map(lambda v, g: 0.99 * v + 0.01 * g**2, second, gradients)
        moved = jax.tree.map(
            lambda p, m, v: p - 0.01 * m / (v**0.5 + 1e-12), weights, first, second
        )
        return moved, first, second

    def step(self, x: Tensor, labels: Tensor) -> Callable[[], Any]:
        zeros = jax.tree.map(jnp.zeros_like, self.weights)
        arrays = self.weights, zeros, zeros, _array(x), _array(labels), jax.random.key(0)
        return fastest(lambda unroll: partial(self._step, unroll), *arrays)
