"""Labels, which are class numbers counted from 0."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError

MAX_CLASSES = 1000
NO_LABEL = -1  # marks a step that has no label, such as padding


def labels_to_tensor(labels: np.ndarray, origin: Path) -> Tensor:
    """Check that every label is a class number, and convert them to int64."""
    labels = labels.astype(np.float64)
    is_invalid = ~np.isin(labels, np.arange(MAX_CLASSES))
    if is_invalid.any():
        raise InputError(
            f"{origin} has the label {labels[is_invalid][0]:g}; "
            f"number the classes from 0 to at most {MAX_CLASSES - 1}"
        )
    return torch.from_numpy(labels).long()


def distinct_labels(*label_tensors: Tensor) -> list[int]:
    """The classes that occur in any of the tensors, in increasing order."""
    labels = torch.cat([tensor.unique() for tensor in label_tensors]).unique()
    return labels[labels != NO_LABEL].tolist()


def spread_over_classes(order: Tensor, labels: Tensor, count: int) -> Tensor:
    """Rearrange `order`, if its first `count` examples or the rest would lack a class.

    Each class then has its share of those first examples, which are its earliest in `order`.
    `labels` are [examples], or [examples, T], in which case an example's most frequent one counts.
    """
    ordered = labels[order].view(len(order), -1)
    all_labels = distinct_labels(labels)
    if all(distinct_labels(part) == all_labels for part in ordered.tensor_split([count])):
        return order
    classes = ordered[:, 0]
    if labels.dim() == 2:
        classes = torch.tensor(
            [int(own[own != NO_LABEL].bincount(minlength=1).argmax()) for own in ordered]
        )
    rank = torch.empty(len(order))
    for label in classes.unique():
        is_member = classes == label
        size = int(is_member.sum())
        rank[is_member] = (
            torch.arange(size) / size if size > 1 else 1.0
        )  # training needs a lone one
    return order[rank.argsort(stable=True)]
