"""Reads the samples for conversion and its report, from a tensor, a data set or a `DataLoader`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._user_code import warn_at_user_line
from ..graph.nodes import Node

Samples = Tensor | Iterable[Any]

# `draw_samples` keeps as many samples as fit into `_MAX_DRAWN_VALUES`, within these limits.
_MIN_DRAWN_SAMPLES = 16
_MAX_DRAWN_SAMPLES = 1024
_MAX_DRAWN_VALUES = 1 << 24

_MAX_VALUES_PER_BATCH = 1 << 22  # in the widest layer, over all steps

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "pixel_values", "data")
_LABEL_KEYS = ("y", "label", "labels", "target", "targets")


def iterate_batches(samples: Samples, ann: nn.Module) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield inputs, in the dtype and on the device of the ANN, each with its labels or None."""
    if isinstance(samples, torch.utils.data.Dataset):
        samples = torch.utils.data.DataLoader(samples, batch_size=64)
    if isinstance(samples, Tensor | np.ndarray) or _is_labelled_batch(samples):
        samples = [samples]
    if not isinstance(samples, Iterable):
        raise TypeError(f"samples must be a tensor or a DataLoader, got {type(samples).__name__}")

    weight = next((p for p in ann.parameters() if p.is_floating_point()), torch.empty(0))
    has_warned = False
    for batch in samples:
        x, labels = _split_inputs_and_labels(batch)
        if x.dtype == torch.uint8 and not has_warned and x.numel() and x.max() > 1:
            has_warned = True
            warn_at_user_line(
                "the samples are uint8, and the ANN gets them as 0 to 255, whereas the encoders "
                "divide uint8 by 255. Pass floats, both here and to the network: `images / 255` if "
                "the ANN was trained on 0 to 1, or `images.float()` if on 0 to 255"
            )
        x = x.detach().to(weight)
        if not x.isfinite().all():
            raise ValueError("some samples hold NaN or infinity; leave them out")
        if len(x) > 0:
            yield x, labels


def _is_labelled_batch(samples: Any) -> bool:
    """Tell a pair (inputs, labels) from a sequence of two batches of inputs."""
    if not isinstance(samples, tuple | list) or len(samples) != 2:
        return False
    if not all(isinstance(part, Tensor | np.ndarray) for part in samples):
        return False
    first_shape, second_shape = (part.shape[1:] for part in samples)
    has_one_for_each = len(samples[0]) == len(samples[1])
    return second_shape != first_shape and (has_one_for_each or second_shape in ((), (1,)))


def _split_inputs_and_labels(batch: Any) -> tuple[Tensor, Tensor | None]:
    x = batch
    labels = None
    if isinstance(batch, Mapping):
        x = _get_first_present(batch, _INPUT_KEYS)
        labels = _get_first_present(batch, _LABEL_KEYS)
    elif isinstance(batch, tuple | list) and batch:
        x = batch[0]
        labels = batch[1] if len(batch) > 1 else None

    if not isinstance(x, Tensor | np.ndarray) or x.ndim < 2:
        raise ValueError(
            "a batch of samples must be a tensor [batch, ...] as the ANN takes it, a tuple "
            'that starts with one, or a dict that has one as "x" or "image"'
        )
    if isinstance(labels, Tensor | np.ndarray):
        return torch.as_tensor(x), torch.as_tensor(labels)
    return torch.as_tensor(x), None


def _get_first_present(batch: Mapping[str, Any], keys: Iterable[str]) -> Any:
    return next((batch[key] for key in keys if key in batch), None)


def draw_samples(samples: Samples, ann: nn.Module) -> Tensor:
    """Return a bounded number of inputs [N, ...], drawn uniformly from all the samples.

    Taking the first ones would not do, because a data set may be sorted by class. This is reservoir
    sampling: each sample gets a random priority, and those with the highest priorities are kept.
    """
    generator = torch.Generator().manual_seed(0)
    kept: Tensor | None = None
    priorities = torch.empty(0, device="cpu")
    for batch, _ in iterate_batches(samples, ann):
        if kept is not None and kept.shape[1:] != batch.shape[1:]:
            raise ValueError(
                f"the samples have different shapes, {list(kept.shape[1:])} and "
                f"{list(batch.shape[1:])}; give them one size"
            )
        limit = _MAX_DRAWN_VALUES // batch[0].numel()
        limit = min(max(limit, _MIN_DRAWN_SAMPLES), _MAX_DRAWN_SAMPLES)
        for x in batch.split(limit):
            candidates = x if kept is None else torch.cat([kept, x])
            new_priorities = torch.rand(len(x), generator=generator, device="cpu")
            priorities = torch.cat([priorities, new_priorities])
            priorities, indices = priorities.topk(min(limit, len(priorities)))
            kept = candidates[indices]
    if kept is None:
        raise ValueError("there are no samples; pass a few hundred of the ANN's training inputs")
    return kept


def choose_batch_size(nodes: list[Node], steps: int) -> int:
    """Return how many samples can run at once for this many steps, in a bounded memory."""
    widest_layer = max(math.prod(node.shape) for node in nodes)
    return max(1, _MAX_VALUES_PER_BATCH // (steps * widest_layer))
