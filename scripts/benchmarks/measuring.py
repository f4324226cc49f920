"""Timing and memory, measured alike for every contender."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A program that measures the second of its three parts of code, which reads the file `path`. It
# prints the seconds, the rise of the peak memory in bytes, and the `result` of the third part.
PROCESS = """
import json, sys, time, pathlib, numpy as np
{}
def peak():
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
path, before, start = pathlib.Path(sys.argv[1]), peak(), time.perf_counter()
{}
figures = time.perf_counter() - start, peak() - before
{}
print(json.dumps([*figures, result]))
"""


class Figure(NamedTuple):
    what: str
    value: float
    unit: str = "×"
    detail: str = ""
    counts: dict[str, Any] | None = None  # more keys for the JSON

    def as_json(self) -> dict[str, Any]:
        own = {"what": self.what, "value": self.value, "unit": self.unit, "detail": self.detail}
        return own | (self.counts or {})

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return f"{self.what}: {value} {self.unit}" + (f"  ({self.detail})" if self.detail else "")


def seconds(work: Callable[[], Any]) -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(contenders: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Median seconds of each, after a warm-up. They take turns, so that noise hits all alike."""
    for work in contenders.values():
        work()
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            turn = [seconds(work)]
            while sum(turn) < 0.1:
                turn.append(seconds(work))
            times[name].append(statistics.median(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def in_ms(times: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {1e3 * value:,.{1 + (value < 0.01)}f} ms" for name, value in times.items()
    )


def in_us(times: dict[str, float]) -> str:
    return ", ".join(f"{name} {1e6 * value:,.0f} µs" for name, value in times.items())


def both_passes(
    layer: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    output = layer(x)
    return output, torch.autograd.grad(output, x, grad)[0]


def kept_bytes(layer: Callable[[Tensor], Tensor], x: Tensor) -> int:
    """The memory that autograd holds for the backward pass, the input's included."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        layer(x)
    return sum(storages.values())


def check_same(name: str, ours: Tensor, theirs: Tensor, share: float = 0.999) -> None:
    """Equal, but for the few values that rounding at the threshold changes."""
    same = ours.isclose(theirs, rtol=1e-3, atol=1e-4).double().mean().item()
    if same < share:
        raise RuntimeError(f"{name} computes something else: only {same:.3%} of values agree")
