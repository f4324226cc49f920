"""Reads classes from a network's output, and tells class labels from a regression's targets."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from .._user_code import warn_at_user_line
from ..graph.nodes import Node
from .channels import find_channel_axis

LabelKind = Literal["classes", "regression", "unknown"]


class OutputClasses:
    """An output has a decision for each sample, for each position, or for each of its values."""

    def __init__(self, nodes: list[Node]) -> None:
        output = nodes[-1]
        self._shape = output.shape or (1,)
        self._axis = _find_class_axis(output)
        self.count = self._shape[self._axis]
        self.positions = math.prod(self._shape) // self.count
        # Where a single value decides, a class begins at this probability, or else at a logit of 0.
        self.boundary = 0.0
        for node in nodes:
            if isinstance(node.layer, nn.Sigmoid | nn.Softmax | nn.LogSoftmax):
                self.boundary = math.log(0.5) if isinstance(node.layer, nn.LogSoftmax) else 0.5

    def predict(self, output: Tensor) -> Tensor:
        """Return the classes [rows, positions] of an output [rows, ...]."""
        if self.count == 1:
            return (output.reshape(-1, self.positions) > self.boundary).long()
        return output.reshape(-1, *self._shape).argmax(1 + self._axis).reshape(-1, self.positions)

    def adapt_to_labels(self, labels: Tensor, samples: int) -> None:
        """If a sample may have several classes at once, let each output be a binary decision."""
        if self.count == 1 or labels.numel() != samples * self.positions * self.count:
            return
        if _has_only(labels, 0, 1) and not self._is_distribution(labels):
            self.positions *= self.count
            self.count = 1

    def read_labels(self, labels: Tensor, samples: int) -> tuple[LabelKind, Tensor | None]:
        """Return what the labels are and, if they are classes, those as [samples, positions]."""
        if labels.numel() == samples * self.positions:
            labels = labels.reshape(samples, -1)
            if self.count > 1:
                return ("unknown", None) if (labels.double() % 1).any() else ("classes", labels)
            if _has_only(labels, 0, 255) or _has_only(labels, -1, 1):
                return "classes", (labels > 0).long()
            ignored = (255, -100) if self.positions > 1 else ()
            return (
                ("classes", labels) if _has_only(labels, 0, 1, *ignored) else ("regression", None)
            )
        if labels.numel() != samples * self.positions * self.count:
            return "unknown", None
        if self._is_distribution(labels):
            return "classes", self.predict(labels.double())
        return "regression", None

    def find_scored(self, labels: Tensor) -> Tensor:
        """Tell which labels count. Segmentation marks pixels to ignore by 255 or −100."""
        names_a_class = (labels >= 0) & (labels < max(2, self.count))
        if self.positions > 1:
            return names_a_class
        if not names_a_class.all():
            warn_at_user_line(
                f"some labels are outside the ANN's classes, 0 to {self.count - 1}, and count as "
                "wrong; number the classes from 0"
            )
        return torch.ones_like(names_a_class)

    def _is_distribution(self, labels: Tensor) -> bool:
        sums = labels.double().reshape(-1, *self._shape).sum(1 + self._axis)
        return bool((labels >= 0).all()) and torch.allclose(sums, sums.new_ones(()), atol=1e-3)


def _has_only(labels: Tensor, *allowed: int) -> bool:
    values = labels.double()
    return bool(torch.isin(values, values.new_tensor(allowed)).all())


def _find_class_axis(output: Node) -> int:
    if isinstance(output.layer, nn.Softmax | nn.LogSoftmax) and output.layer.dim is not None:
        return output.layer.dim - 1
    long_axes = [axis for axis, size in enumerate(output.shape) if size > 1]
    if output.kind in ("reshape", "rearrange") and len(long_axes) == 1:
        return long_axes[0]
    return max(0, find_channel_axis(output))
