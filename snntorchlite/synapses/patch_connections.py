"""Patch connections: one byte for each synapse, and no index."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .._checks import NUMBER, check, check_count
from ..core.parameters.serialization import IntegerBufferModule
from ..kernels.events.counter_random import random_bits
from ..kernels.events.long_rule import LANES, LEVELS, MOST_SYNAPSES, POINT, amount, share

Shape = tuple[int, int]

_CHUNK_SYNAPSES = 1 << 20  # indexed at a time by the plain path


@dataclass(frozen=True)
class Sheet:
    """The plan of one layer of a `PatchNetwork`.

    Attributes:
        shape: (rows, columns) of neurons.
        alpha: α in pA: the current if every synapse had the weight 1 and a spike.
        source: the layer that it listens to, where 0 is the input; the one before by default.
        patch: (rows, columns) of each neuron's patch, spread evenly over the source; all of it by
            default. Or [neurons, 5] integers: layer, top, bottom, left, right, the ends excluded.
        weights: the range within [−1, 1] of the uniformly random first weights.
    """

    shape: Shape
    alpha: float
    source: int | None = None
    patch: Shape | Tensor | None = None
    weights: tuple[float, float] = (0.0, 0.5)


def synapse_count(sheet: Sheet, number: int, shapes: Sequence[Shape]) -> int:
    """How many a sheet has as layer `number`. Refuses a plan that does not fit `shapes`."""
    check("alpha", sheet.alpha, NUMBER)
    if not -1 <= sheet.weights[0] <= sheet.weights[1] <= 1:
        raise ValueError(f"weights must be a range within [-1, 1], got {sheet.weights}")
    neurons = sheet.shape[0] * sheet.shape[1]
    if isinstance(sheet.patch, Tensor):
        sizes = _checked_sizes(sheet.patch, neurons, shapes)
        largest, total = int(sizes.max()), int(sizes.sum())
    else:
        _, _, (rows, columns) = _regular(sheet, number, shapes)
        largest, total = rows * columns, neurons * rows * columns
    if largest > MOST_SYNAPSES:
        raise ValueError(f"a patch holds at most {MOST_SYNAPSES:,} synapses, not {largest:,}")
    return total


def patches_of(sheet: Sheet, number: int, shapes: Sequence[Shape]) -> Tensor:
    if isinstance(sheet.patch, Tensor):
        return sheet.patch.to("cpu", torch.int32, copy=True).contiguous()
    source, whole, size = _regular(sheet, number, shapes)
    spreads = zip(whole, size, sheet.shape, strict=True)
    corners = [
        torch.linspace(0, full - part, n, dtype=torch.float64, device="cpu").round()
        for full, part, n in spreads
    ]
    top, left = torch.cartesian_prod(*corners).int().T
    return torch.stack([torch.full_like(top, source), top, top + size[0], left, left + size[1]], 1)


def _regular(sheet: Sheet, number: int, shapes: Sequence[Shape]) -> tuple[int, Shape, Shape]:
    source = number - 1 if sheet.source is None else sheet.source
    if not 0 <= source < len(shapes):
        raise ValueError(f"layer {number}'s source must be from 0 to {len(shapes) - 1}")
    whole = shapes[source]
    rows, columns = whole if sheet.patch is None else sheet.patch
    if check_count("patch", rows) > whole[0] or check_count("patch", columns) > whole[1]:
        raise ValueError(f"layer {number}'s patch {sheet.patch} is larger than its source, {whole}")
    return source, whole, (rows, columns)


def _checked_sizes(patches: Tensor, neurons: int, shapes: Sequence[Shape]) -> Tensor:
    if patches.shape != (neurons, 5) or patches.is_floating_point():
        raise ValueError(f"patches must be [{neurons}, 5] integers, got {list(patches.shape)}")
    layer, top, bottom, left, right = patches.cpu().long().T
    rows, columns = torch.tensor(shapes)[layer.clamp(0, len(shapes) - 1)].T
    fits = (layer >= 0) & (layer < len(shapes)) & (top >= 0) & (top < bottom) & (bottom <= rows)
    fits &= (left >= 0) & (left < right) & (right <= columns)
    if not fits.all():
        neuron = int(fits.int().argmin())
        raise ValueError(
            f"neuron {neuron}'s patch {patches[neuron].tolist()} is empty or outside its layer"
        )
    return (bottom - top) * (right - left)


class PatchConnections(IntegerBufferModule):
    """One layer's synapses.

    Attributes:
        patches: [neurons, 5].
        weight: int8 [synapses], where ±127 stands for ±1; neuron by neuron, then row by row.
        alpha: pA.
    """

    patches: Tensor
    weight: Tensor
    alpha: Tensor

    def __init__(self, patches: Tensor, weight: Tensor, alpha: float) -> None:
        super().__init__()
        self.register_buffer("patches", patches)
        self.register_buffer("weight", weight)
        self.register_buffer("alpha", torch.tensor(float(alpha)))

    @property
    def starts(self) -> Tensor:
        """[neurons + 1] each neuron's range in `weight`."""
        _, top, bottom, left, right = self.patches.long().T
        return nn.functional.pad(((bottom - top) * (right - left)).cumsum(0), (1, 0))

    def weights_of(self, neuron: int) -> Tensor:
        """One neuron's weights as floats in [−1, 1], [rows, columns] like its patch."""
        _, top, bottom, _, _ = self.patches[neuron].tolist()
        start, stop = self.starts[neuron : neuron + 2].tolist()
        return self.weight[start:stop].view(bottom - top, -1) / LEVELS

    def scale(self) -> Tensor:
        """[neurons] the current for one level of weight, pA."""
        return self.alpha / (LEVELS * self.starts.diff()).to(self.alpha.dtype)

    def _chunks(self, neurons: Tensor, sheets: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Some neurons, and their synapses' places, sources and whether each exists."""
        starts = self.starts
        widest = int(starts.diff().max())
        for some in neurons.split(max(1, _CHUNK_SYNAPSES // widest)):
            layer, top, bottom, left, right = self.patches[some].long().T[:, :, None]
            rank = torch.arange(widest, device=some.device)
            exists = rank < (bottom - top) * (right - left)
            rank = rank * exists
            row, column = top + rank // (right - left), left + rank % (right - left)
            yield (
                some,
                starts[some, None] + rank,
                sheets[layer, 0] + row * sheets[layer, 1] + column,
                exists,
            )

    def current(self, ages: Tensor, sheets: Tensor) -> Tensor:
        """I = (α / N) Σ w · spike, from the steps since each neuron of the network last fired."""
        everyone = torch.arange(len(self.patches), device=ages.device)
        sums = [
            (self.weight[places] * (exists & (ages[sources] == 0))).sum(1)
            for _, places, sources, exists in self._chunks(everyone, sheets)
        ]
        return torch.cat(sums) * self.scale()

    def learn(
        self,
        fired: Tensor,
        own_ages: Tensor,
        ages: Tensor,
        sheets: Tensor,
        lesson: tuple[float, int, int],
    ) -> None:
        """Long's rule for the neurons that fired; see kernels/events/byte_transfer.py."""
        rate, key, counter = lesson
        for some, places, sources, exists in self._chunks(fired, sheets):
            weight, recent = self.weight[places].long(), ages[sources] < own_ages[some, None]
            rooms = torch.stack([(LEVELS - weight) * recent, (LEVELS + weight) * ~recent]) * exists
            bits = random_bits(
                key, 3 * (counter + some) + torch.arange(3, device=some.device)[:, None]
            )
            moved = amount(rate, rooms.sum(2).amin(0), bits[0])
            factor, offset = share(moved, rooms.sum(2).clamp(min=1), bits[1:])
            order = (torch.arange(places.shape[1], device=some.device) % LANES).argsort(stable=True)
            passed = (rooms[..., order].cumsum(2) * factor[..., None] + offset[..., None]) >> POINT
            gains, losses = nn.functional.pad(passed, (1, 0)).diff()[..., order.argsort()]
            self.weight[places[exists]] = (weight + gains - losses)[exists].to(torch.int8)
