"""The trial of a Triton kernel against plain PyTorch, before its first use."""

from collections.abc import Callable, Collection, Hashable
from importlib.util import find_spec

import torch
from torch import Tensor

from ...backends import Unfusable, compiler_errors_as_unfusable

Buffers = dict[str, Tensor]

_TRIAL_STEPS, _TRIAL_LANES = 32, 200
_DRIVES = [0.0] + [4.0**power for power in range(-2, 12)]  # the input may be in any unit
_ROUNDING = 1e-5  # of a sum's terms, which is all that is left where they cancel
_faults: dict[Hashable, str | None] = {}


def why_no_triton() -> str | None:
    return None if find_spec("triton") else "Triton is not installed"


def fault(
    key: Hashable,
    fused: Callable[[Buffers], Buffers],
    reference: Callable[[Buffers], Buffers],
    make_trial: Callable[[], Buffers],
) -> str | None:
    """What is wrong with a kernel, if anything, from one trial."""
    if key not in _faults:
        _faults[key] = why_no_triton() or _tried(fused, reference, make_trial())
    return _faults[key]


def _tried(
    fused: Callable[[Buffers], Buffers], reference: Callable[[Buffers], Buffers], trial: Buffers
) -> str | None:
    expected = reference(trial)
    try:
        with compiler_errors_as_unfusable("its Triton kernel"):
            result = fused(trial)
    except Unfusable as failure:
        return str(failure)
    largest = max(
        [trial["x"].numel() ** 0.5, *(_finite(t).max().item() for t in expected.values())]
    )
    is_backward = any(name.startswith("grad_") for name in trial)
    for name, value in result.items():
        is_sum = is_backward and value.shape != trial["x"].shape
        if not _agree(value, expected.get(name), _ROUNDING * largest * is_sum):
            return f"its Triton kernel gave a wrong {name} in a trial"
    return None


def corner(buffers: Buffers, streams: Collection[str], shape: torch.Size, size: int = 1) -> Buffers:
    """A copy of some groups of `size` neurons, spread over the whole layer of `shape`.

    It has their first steps, over and over if there are few.
    """
    every = max(1, shape.numel() // size // max(4, _TRIAL_LANES // size))

    def spread(name: str, buffer: Tensor) -> Tensor:
        if name in streams:
            steps = [step.reshape(-1, size)[::every] for step in buffer[:_TRIAL_STEPS]]
            return torch.stack((steps * _TRIAL_STEPS)[:_TRIAL_STEPS])
        part = buffer.reshape(-1, size)[::every] if buffer.shape == shape else buffer
        return part.clone(memory_format=torch.contiguous_format)

    return {name: spread(name, buffer.detach()) for name, buffer in buffers.items()}


def lively(trial: Buffers, output_of: Callable[[Buffers], Tensor]) -> Buffers:
    """The trial with a gradient everywhere, and driven until its neurons do something."""
    generator, x = torch.Generator().manual_seed(0), trial["x"]

    def noise(like: Tensor) -> Tensor:
        draws = torch.rand(like.shape, generator=generator, dtype=torch.float32, device="cpu")
        return (1.5 * draws - 0.5).to(like.device)

    trial = trial | {n: noise(t).to(t.dtype) for n, t in trial.items() if n.startswith("grad_")}
    for drive in _DRIVES:
        driven = trial | {"x": x + (drive * noise(x)).to(x.dtype)}
        output = output_of(driven).double().nan_to_num()
        if (output != output[0]).any(0).double().mean() >= 0.1:
            return driven
    return trial


def _finite(values: Tensor) -> Tensor:
    return values.double().nan_to_num(0, 0, 0).abs()


def _agree(result: Tensor, expected: Tensor | None, rounding: float) -> bool:
    expected = torch.zeros_like(result) if expected is None else expected
    tolerance = 2e-2 if result.dtype.itemsize == 2 else 1e-3
    floor = rounding + tolerance * _finite(expected).mean().item()
    close = result.double().isclose(expected.double(), rtol=tolerance, atol=floor, equal_nan=True)
    neurons_agree = close.all(0) if close.dim() == 3 else close
    # Rounding at the threshold may move a spike of the odd neuron.
    return neurons_agree.double().mean().item() >= 0.98
