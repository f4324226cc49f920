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
