"""Sparse connections within one population."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import Value, check_count
from .._memory import require_memory
from ..core.parameters.serialization import IntegerBufferModule

_BYTES_WHILE_BUILDING = 64  # per synapse: the edges, and the sort of them
_LONGEST_DELAY = 2**15 - 1
_MOST_NEURONS = 2**31 - 1


class SparseConnections(IntegerBufferModule):
    """Synapses among N neurons, from an edge list. Each keeps 10 bytes.

    They are stored by source, then target: `starts` [N + 1] gives each source's range in `target`,
    `weight` and `delay`. Repeated edges stay separate synapses.

    Args:
        neurons: N.
        source, target: [synapses] neuron numbers.
        weight: a number or [synapses], in the unit of the neurons' input.
        delay: a number or [synapses], in whole steps from 1, which is the next step.
    """

    starts: Tensor
    target: Tensor
    weight: Tensor
    delay: Tensor

    def __init__(
        self,
        neurons: int,
        source: Tensor,
        target: Tensor,
        weight: Value = 1.0,
        delay: int | Tensor = 1,
    ) -> None:
        super().__init__()
        source, target = torch.as_tensor(source), torch.as_tensor(target)
        check_fits(neurons, source.numel())
        if source.dim() != 1:
            raise ValueError(f"source must be [synapses], got {list(source.shape)}")
        source = _per_synapse("source", source, source, 0, neurons - 1).long()
        target = _per_synapse("target", target, source, 0, neurons - 1).int()
        delays = _per_synapse("delay (in steps)", delay, source, 1, _LONGEST_DELAY).short()
        weights = _per_synapse("weight", weight, source).detach().to(torch.get_default_dtype())
        order = (source * neurons + target).argsort(stable=True)
        counts = torch.bincount(source, minlength=neurons)
        self.neurons = neurons
        self.register_buffer("starts", nn.functional.pad(counts.cumsum(0), (1, 0)))
        self.register_buffer("target", target[order])
        self.register_buffer("weight", weights[order])
        self.register_buffer("delay", delays[order])

    @classmethod
    def from_sparse(cls, matrix: Tensor, delay: int = 1) -> Self:
        """From a torch tensor [target, source] of any layout, as `nn.Linear` orders its weight."""
        if matrix.dim() != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"the matrix must be [N, N], got {list(matrix.shape)}")
        edges = matrix.detach().to_sparse_coo().coalesce()
        target, source = edges.indices()
        return cls(len(matrix), source, target, edges.values(), delay)

    @classmethod
    def random(
        cls,
        neurons: int,
        fan_out: int,
        weight: Value | Callable[[Tensor], Tensor] = 1.0,
        delay: int | Tensor | Callable[[Tensor], Tensor] = 1,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Each neuron reaches `fan_out` different ones, perhaps itself, chosen uniformly.

        `weight` and `delay` may also be functions from the synapses' sources to their values.
        """
        check_fits(neurons, neurons * check_count("fan_out", fan_out, 0))
        if fan_out > neurons:
            raise ValueError(f"fan_out ({fan_out}) cannot exceed the number of neurons ({neurons})")
        if 4 * fan_out > neurons:
            target = torch.stack(
                [torch.randperm(neurons, generator=generator)[:fan_out] for _ in range(neurons)]
            )
        else:
            target = torch.randint(neurons, (neurons, fan_out), generator=generator).sort().values
            rows = torch.arange(neurons)
            while len(rows := rows[(target[rows].diff() == 0).any(1)]):  # draw the repeats again
                some = target[rows]
                repeated = nn.functional.pad(some.diff() == 0, (1, 0))
                some[repeated] = torch.randint(neurons, (int(repeated.sum()),), generator=generator)
                target[rows] = some.sort().values
        source = torch.arange(neurons).repeat_interleave(fan_out)
        values: Any = (value(source) if callable(value) else value for value in (weight, delay))
        return cls(neurons, source, target.flatten(), *values)

    @property
    def source(self) -> Tensor:
        """[synapses], in the stored order. It is computed, not kept."""
        return torch.repeat_interleave(self.starts.diff())

    def extra_repr(self) -> str:
        return f"neurons={self.neurons:,}, synapses={len(self.target):,}"


def check_fits(neurons: int, synapses: int) -> None:
    check_count("neurons", neurons)
    what = f"building {neurons:,} neurons with {synapses:,} synapses"
    require_memory(_BYTES_WHILE_BUILDING * (synapses + neurons), what, "use fewer of either")
    if neurons > _MOST_NEURONS:
        raise ValueError(f"a network holds at most {_MOST_NEURONS:,} neurons")


def _per_synapse(name: str, given: Any, source: Tensor, *bounds: int) -> Tensor:
    values = torch.as_tensor(given, device=source.device)
    if values.shape not in ((), source.shape):
        raise ValueError(
            f"{name} must be one number or {list(source.shape)}, got {list(values.shape)}"
        )
    if not bounds and not values.isfinite().all():
        raise ValueError(f"{name} must be finite")
    if bounds and values.numel():
        whole = not values.is_floating_point() or bool((values == values.round()).all())
        if not (whole and bounds[0] <= values.min().item() and values.max().item() <= bounds[1]):
            raise ValueError(f"{name} must be whole numbers from {bounds[0]} to {bounds[1]:,}")
    return values.expand(source.shape)
