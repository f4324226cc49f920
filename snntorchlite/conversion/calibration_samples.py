"""The samples that a user gives: a tensor, or a `DataLoader` of any usual batches."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..graph.nodes import Node

Samples = Tensor | Iterable[Any]

_MOST_SAMPLES, _MOST_KEPT_VALUES = 1024, 1 << 24
_VALUES_AT_A_TIME = 1 << 22  # of the widest layer, over all steps
_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "pixel_values", "data")
_LABEL_KEYS = ("y", "label", "labels", "target", "targets")


def batches(samples: Samples, ann: nn.Module) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Inputs as the ANN's weights are, and their labels if they come with any."""
    if isinstance(samples, torch.utils.data.Dataset):
        samples = torch.utils.data.DataLoader(samples, 64)
    if _is_labelled_batch(samples):
        samples = [samples]
    if not isinstance(samples, Iterable):
        raise TypeError(f"samples must be a tensor or a DataLoader, got {type(samples).__name__}")
    like = next((p for p in ann.parameters() if p.is_floating_point()), torch.empty(0))
    for batch in [samples] if isinstance(samples, Tensor | np.ndarray) else samples:
        x, labels = batch, None
        if isinstance(batch, Mapping):
            x, labels = (
                next((batch[k] for k in keys if k in batch), None)
                for keys in (_INPUT_KEYS, _LABEL_KEYS)
            )
        elif isinstance(batch, tuple | list):
            x, labels = (*batch, None)[:2]
        if not isinstance(x, Tensor | np.ndarray) or x.ndim < 2:
            raise ValueError(
                "a batch of samples must be a tensor [batch, ...] as the ANN takes it, a tuple "
                'that starts with one, or a dict that has one as "x" or "image"'
            )
        if not (x := torch.as_tensor(x).detach().to(like)).isfinite().all():
            raise ValueError("the samples hold NaN or infinity; leave those out")
        if len(x):
            yield x, torch.as_tensor(labels) if isinstance(labels, Tensor | np.ndarray) else None


def _is_labelled_batch(samples: Any) -> bool:
    """As opposed to two batches."""
    is_pair = isinstance(samples, tuple | list) and len(samples) == 2
    if not (is_pair and all(isinstance(part, Tensor | np.ndarray) for part in samples)):
        return False
    return samples[0].shape[1:] != samples[1].shape[1:] and samples[1].shape[1:] in ((), (1,))


def draw_samples(samples: Samples, ann: nn.Module) -> Tensor:
    """A bounded number, evenly from all: a data set may be sorted by class."""
    generator, kept, keys = torch.Generator().manual_seed(0), None, torch.empty(0, device="cpu")
    for batch, _ in batches(samples, ann):
        most = min(_MOST_SAMPLES, max(16, _MOST_KEPT_VALUES // batch[0].numel()))
        if kept is not None and kept.shape[1:] != batch.shape[1:]:
            raise ValueError(
                f"the samples are of {list(kept.shape[1:])} and {list(batch.shape[1:])}; "
                "give them one size"
            )
        for x in batch.split(most):
            keys = torch.cat([keys, torch.rand(len(x), generator=generator, device="cpu")])
            keys, order = keys.topk(min(most, len(keys)))
            kept = (x if kept is None else torch.cat([kept, x]))[order]
    if kept is None:
        raise ValueError("there are no samples; pass some hundreds of the ANN's training inputs")
    return kept


def at_a_time(nodes: list[Node], steps: int) -> int:
    return max(1, _VALUES_AT_A_TIME // (steps * max(math.prod(node.shape) for node in nodes)))
