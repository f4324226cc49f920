"""The LIF layer in JAX: `jit` of `lax.scan`, forward and backward in one program."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from .measuring import seconds


def move_jax_to(device: torch.device) -> str:
    """Run JAX on torch's device if it can, and return the name to give it in a figure."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or it takes most of a GPU's memory
    has_gpu = device.type == "cuda" and jax.default_backend() == "gpu"
    jax.config.update("jax_default_device", jax.devices("gpu" if has_gpu else "cpu")[0])
    return "JAX" if has_gpu or device.type == "cpu" else "JAX, which has only the CPU here"


@jax.custom_vjp
def spike(x: Any) -> Any:
    return (x >= 0).astype(x.dtype)


spike.defvjp(lambda x: (spike(x), x), lambda x, grad: (grad / (1 + (jnp.pi * x) ** 2),))


def _layer(unroll: int, x: Any, *weights: Any) -> Any:
    def step(state: Any, current: Any) -> Any:
        v, last = state
        v = 0.9 * v + (current + (last @ weights[0].T + weights[1]) if weights else current)
        fired = spike(v - 1)
        return (jnp.where(fired > 0, 0, v), fired if weights else None), fired

    rest = jnp.zeros_like(x[0])
    return jax.lax.scan(step, (rest, rest if weights else None), x, unroll=unroll)[1]


def _both_passes(unroll: int, grad: Any, *inputs: Any) -> Any:
    output, backward = jax.vjp(partial(_layer, unroll), *inputs)
    return output, *backward(grad)


def jax_passes(x: Tensor, grad: Tensor, *weights: Tensor) -> Callable[[], Any]:
    """At its best unrolling. With a weight and a bias it is recurrent, with their gradients."""
    arrays = [jnp.asarray(tensor.detach().cpu().numpy()) for tensor in (grad, x, *weights)]
    return fastest(lambda unroll: partial(_both_passes, unroll), *arrays)


def fastest(unrolled: Callable[[int], Callable[..., Any]], *arrays: Any) -> Callable[[], Any]:
    programs = [jax.jit(unrolled(unroll)) for unroll in (1, 2, 4, 8)]
    runs = [partial(lambda program: jax.block_until_ready(program(*arrays)), p) for p in programs]
    return min(runs, key=lambda run: min(seconds(run) for _ in range(4)))


def as_tensors(arrays: Any) -> list[Tensor]:
    return [torch.from_numpy(np.array(array)) for array in arrays]
