"""Oriented bars, and how selective a patch network's neurons are for them."""

import torch
from torch import Tensor

from .._torch_utils import eval_mode
from ..models.patch import PatchNetwork

CELL = 7  # pixels a side; each cell of an image has a bar of its own


def bars(orientations: Tensor, shape: tuple[int, int]) -> Tensor:
    """Frames [F, *shape], from each cell's orientation [F, rows, columns], in steps of 45°.

    The middle pixel stays dark, so that the four bars are equally bright and share no pixel.
    """
    y, x = torch.meshgrid(*[torch.arange(CELL) - CELL // 2] * 2, indexing="ij")
    shapes = torch.stack([y == 0, y == -x, x == 0, y == x]) & ((x != 0) | (y != 0))
    tiled = shapes[orientations].transpose(2, 3).flatten(3).flatten(1, 2)
    return tiled[:, : shape[0], : shape[1]].float()


def cells(shape: tuple[int, int]) -> tuple[int, int]:
    return -(-shape[0] // CELL), -(-shape[1] // CELL)


def selectivity(net: PatchNetwork, steps: int) -> Tensor:
    """(best − others) / (best + others) for each neuron of layer 1, with learning off.

    Best is its spike count for its best orientation, and others the mean count for the other three.
    It is 0 for a neuron that fires alike for all, or never, and 1 for one that fires for one only.
    """
    frames = bars(torch.arange(4).view(4, 1, 1).expand(4, *cells(net.shapes[0])), net.shapes[0])
    with eval_mode(net):
        fired = [net.run(steps, frame).neurons for frame in frames]
    counts = torch.stack([neurons.bincount(minlength=net.starts[-1]) for neurons in fired])
    counts = counts[:, net.starts[1] : net.starts[2]].float()
    best = counts.amax(0)
    others = (counts.sum(0) - best) / 3
    return (best - others) / (best + others).clamp(min=1)
