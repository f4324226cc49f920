"""Oriented bars as a stimulus, and a measure of how selective a network's neurons are for them."""

import math

import torch
from torch import Tensor

from .._torch_utils import eval_mode
from ..models.locally_connected_network import PatchNetwork

_CELL_SIDE = 7  # pixels; an image is a grid of cells, and each cell has its own bar
_ORIENTATIONS = 4  # 0°, 45°, 90° and 135°


def random_bars(count: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Return frames [count, *shape] in which each cell's bar has a random orientation."""
    orientations = torch.randint(_ORIENTATIONS, (count, *_grid_shape(shape)), generator=generator)
    return _draw_bars(orientations, shape)


def orientation_selectivity(net: PatchNetwork, steps: int) -> Tensor:
    """Return (best − others) / (best + others) for each neuron of layer 1, with learning off.

    Each orientation is shown for `steps`. `best` is the neuron's spike count for its preferred
    orientation, and `others` is its mean count for the other three. The result is 0 for a neuron
    that fires equally for all of them, or never, and 1 for a neuron that fires for only one.
    """
    shape = net.shapes[0]
    orientations = torch.arange(_ORIENTATIONS).view(-1, 1, 1).expand(-1, *_grid_shape(shape))
    with eval_mode(net):
        fired = [net.run(steps, frame).neurons for frame in _draw_bars(orientations, shape)]
    counts = torch.stack([neurons.bincount(minlength=net.starts[-1]) for neurons in fired])
    layer_counts = counts[:, net.starts[1] : net.starts[2]].float()
    best = layer_counts.amax(0)
    others = (layer_counts.sum(0) - best) / (_ORIENTATIONS - 1)
    return (best - others) / (best + others).clamp(min=1)


def _grid_shape(shape: tuple[int, int]) -> tuple[int, int]:
    """Return how many rows and columns of cells it takes to cover an image."""
    height, width = shape
    return math.ceil(height / _CELL_SIDE), math.ceil(width / _CELL_SIDE)


def _draw_bars(orientations: Tensor, shape: tuple[int, int]) -> Tensor:
    """Return frames [F, *shape] from each cell's orientation [F, rows, columns], in 45° steps."""
    offsets = torch.arange(_CELL_SIDE) - _CELL_SIDE // 2
    y, x = torch.meshgrid(offsets, offsets, indexing="ij")
    # The middle pixel stays dark, so that the four bars are equally bright and share no pixel.
    is_middle = (x == 0) & (y == 0)
    bars = torch.stack([y == 0, y == -x, x == 0, y == x]) & ~is_middle

    count, rows, columns = orientations.shape
    cells = bars[orientations]  # [F, rows, columns, side, side]
    frames = cells.transpose(2, 3).reshape(count, rows * _CELL_SIDE, columns * _CELL_SIDE)
    height, width = shape
    return frames[:, :height, :width].float()
