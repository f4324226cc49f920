"""Ridge regression from firing rates to classes, with a penalty that cross-validation chooses."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_PENALTIES = torch.logspace(-2, 3, 11).tolist()  # for each feature, once they are standardised


class LinearClassifier(NamedTuple):
    weight: Tensor  # [classes, features]
    bias: Tensor  # [classes]
    accuracy: float  # on each example, had it been left out of the fit


def fit_ridge(
    features: Tensor, labels: Tensor, classes: int, for_few_bits: bool = False
) -> LinearClassifier:
    """Fit +1 for the right class and −1 for the others, by least squares with an L2 penalty.

    `features` is [examples, features], and `labels` is [examples]. A feature that hardly varies
    may get a huge weight, unless the fit is `for_few_bits`.
    """
    count, width = features.shape
    mean, deviation = features.mean(0), features.std(0, correction=0)
    if for_few_bits:
        deviation = deviation.clamp(min=deviation.mean())
    deviation = torch.where(deviation > 1e-6, deviation, torch.inf)  # ignores constant features
    targets = 2 * one_hot(labels, classes).to(features.dtype) - 1
    mean_target = targets.mean(0)
    u, singular_values, vh = torch.linalg.svd((features - mean) / deviation, full_matrices=False)
    projected = u.T @ (targets - mean_target)

    def leave_one_out_errors(penalty: float) -> Tensor:
        """These follow from the errors of the full fit, so no fit has to be repeated."""
        shrinkage = singular_values**2 / (singular_values**2 + penalty * width)
        errors = targets - mean_target - u @ (shrinkage[:, None] * projected)
        leverage = u**2 @ shrinkage + 1 / count
        return errors / (1 - leverage[:, None]).clamp(min=1e-6)

    penalty = min(_PENALTIES, key=lambda own: float(leave_one_out_errors(own).square().mean()))
    is_correct = (targets - leave_one_out_errors(penalty)).argmax(1) == labels
    gains = singular_values / (singular_values**2 + penalty * width)
    weight = (vh.T @ (gains[:, None] * projected)).T / deviation
    return LinearClassifier(weight, mean_target - weight @ mean, float(is_correct.float().mean()))
