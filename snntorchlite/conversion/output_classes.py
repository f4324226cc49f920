"""Reads classes from a network's output, and tells class labels from a regression's targets."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from ..graph.nodes import Node
from .channels import find_channel_axis

LabelKind = Literal["classes", "probabilities", "regression", "unknown"]


class OutputClasses:
    """An output has one decision for each sample or, as in segmentation, for each position."""

    def __init__(self, nodes: list[Node]) -> None:
        output = nodes[-1]
        self._shape = output.shape or (1,)
        self._axis = _find_class_axis(output)
        self.count = self._shape[self._axis]
        self.positions = math.prod(self._shape) // self.count
        self.is_probability = any(isinstance(node.layer, nn.Sigmoid) for node in nodes)

    def predict(self, output: Tensor) -> Tensor:
        """Return the classes [rows, positions] of an output [rows, ...]."""
        scores = output.reshape(-1, *self._shape).movedim(1 + self._axis, -1)
        scores = scores.reshape(-1, self.positions, self.count)
        if self.count > 1:
            return scores.argmax(-1)
        # A single channel is a binary decision: a probability after a sigmoid, or else a logit.
        return (scores[..., 0] > (0.5 if self.is_probability else 0.0)).long()

    def identify_labels(self, labels: Tensor, samples: int) -> LabelKind:
        values = labels.double()
        has_one_for_each_decision = labels.numel() == samples * self.positions
        is_binary = bool(((values == 0) | (values == 1)).all())
        if self.count == 1 and has_one_for_each_decision:
            return "classes" if is_binary else "regression"
        if has_one_for_each_decision and not (values % 1).any():
            return "classes"
        if labels.numel() != samples * self.positions * self.count:
            return "unknown"
        sums = values.reshape(samples, *self._shape).sum(1 + self._axis)
        is_distribution = (values >= 0).all() and torch.allclose(sums, sums.new_ones(()), atol=1e-3)
        return "probabilities" if is_binary or is_distribution else "regression"

    def find_scored(self, labels: Tensor) -> Tensor:
        """Tell which labels count. Segmentation marks pixels to ignore by 255 or −100."""
        if self.positions == 1:
            return torch.ones_like(labels, dtype=torch.bool)
        return (labels >= 0) & (labels < max(2, self.count))


def _find_class_axis(output: Node) -> int:
    if isinstance(output.layer, nn.Softmax | nn.LogSoftmax) and output.layer.dim is not None:
        return output.layer.dim - 1
    long_axes = [axis for axis, size in enumerate(output.shape) if size > 1]
    if output.kind in ("reshape", "rearrange") and len(long_axes) == 1:
        return long_axes[0]
    return max(0, find_channel_axis(output))
