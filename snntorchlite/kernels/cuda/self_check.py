"""The trial of a Triton kernel against plain PyTorch, before its first use."""

from collections.abc import Callable, Collection, Hashable

import torch
from torch import Tensor

Buffers = dict[str, Tensor]

_TRIAL_STEPS, _TRIAL_LANES = 32, 200
_faults: dict[Hashable, str | None] = {}


def fault(
    key: Hashable,
    fused: Callable[[Buffers], Buffers],
    reference: Callable[[Buffers], Buffers],
    take_corner: Callable[[], Buffers],
) -> str | None:
    """What is wrong with a kernel, if anything, from one trial on a corner of its first input."""
    if key not in _faults:
        trial = take_corner()
        try:
            result, expected = fused(trial), reference(trial)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton is absent, or cannot build for this GPU
            _faults[key] = f"its Triton kernel failed ({type(error).__name__}: {error})"
        else:
            wrong = [name for name in result if not _agree(result[name], expected.get(name))]
            _faults[key] = (
                f"its Triton kernel gave a wrong {wrong[0]} in a trial" if wrong else None
            )
    return _faults[key]


def corner(buffers: Buffers, streams: Collection[str], shape: torch.Size, size: int = 1) -> Buffers:
    """The first steps of some groups of `size` neurons, spread over the whole layer of `shape`."""
    every = max(1, shape.numel() // size // max(4, _TRIAL_LANES // size))

    def spread(name: str, buffer: Tensor) -> Tensor:
        if name in streams:
            return (
                buffer[:_TRIAL_STEPS]
                .reshape(-1, shape.numel() // size, size)[:, ::every]
                .contiguous()
            )
        return buffer.reshape(-1, size)[::every].contiguous() if buffer.shape == shape else buffer

    return {name: spread(name, buffer) for name, buffer in buffers.items()}


def _agree(result: Tensor, expected: Tensor | None) -> bool:
    expected = torch.zeros_like(result) if expected is None else expected
    tolerance = 2e-2 if result.dtype.itemsize == 2 else 1e-3
    expected = expected.double()
    floor = tolerance * expected.nan_to_num(0, 0, 0).abs().mean().item()
    close = result.double().isclose(expected, rtol=tolerance, atol=floor, equal_nan=True)
    neurons_agree = close.all(0) if close.dim() == 3 else close
    # Rounding at the threshold may move a spike of the odd neuron.
    return neurons_agree.double().mean().item() >= 0.98
