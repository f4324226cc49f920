"""Expresses a value of the ANN in terms of the spiking network: Σ scale · segment + shift.

Batch norm, arithmetic with constants and thresholds only change the scales and the shift. These are
folded into the weights before or after them wherever that is exact. A `Scale` layer is added only
where it is not.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.weight_folding import get_channel_axis, reduce_to_axis
from ..synapses.scale_and_rearrange import Scale
from ..synapses.weight_access import scale_output_channels
from .snn_segments import Segment


class Term(NamedTuple):
    """A segment's output times a scale.

    Attributes:
        segment: produces the output.
        scale: has the shape of one sample.
        weight_layer: the linear layer or convolution into which the scale may be folded. It is set
            only while this term is the only use of that layer's output.
        is_max_pooled: whether a max pool comes after `weight_layer`. Only a positive scale can be
            moved across it.
    """

    segment: Segment
    scale: Tensor
    weight_layer: Any = None
    is_max_pooled: bool = False


class AffineValue(NamedTuple):
    """The sum of the terms and of a shift, which has the shape of one sample."""

    terms: list[Term]
    shift: Tensor

    def transform(self, scale: Tensor, shift: Tensor | float = 0.0) -> "AffineValue":
        """Return self · scale + shift."""
        terms = [term._replace(scale=term.scale * scale) for term in self.terms]
        return AffineValue(terms, self.shift * scale + shift)


def fold_into_weights(value: AffineValue) -> AffineValue:
    """Move scales and the shift into the preceding weights, in place, and return what remains."""
    terms = []
    shift = value.shift
    for term in value.terms:
        layer = term.weight_layer
        scale = None if layer is None else reduce_to_axis(term.scale, get_channel_axis(layer))
        if scale is None or (term.is_max_pooled and (scale <= 0).any()):
            terms.append(term)
            continue
        scale_output_channels(layer, scale)
        terms.append(term._replace(scale=torch.ones_like(term.scale)))
        bias = reduce_to_axis(shift, get_channel_axis(layer))
        if bias is not None:
            layer.bias.data += bias
            shift = torch.zeros_like(shift)
    return AffineValue(terms, shift)


def materialise(value: AffineValue, name: str) -> Segment:
    """Return a segment whose output is the value itself.

    What cannot be folded into weights becomes layers called "<name>_scale".
    """
    terms, shift = fold_into_weights(value)
    segments = []
    for index, term in enumerate(terms):
        segment = term.segment
        adds_shift = index == len(terms) - 1 and bool(shift.any())
        if adds_shift or (term.scale != 1).any():
            layer = Scale(_compact(term.scale), _compact(shift) if adds_shift else None)
            segment = segment.followed_by({f"{name}_scale": layer})
        segments.append(segment)
    if len(segments) == 1:
        return segments[0]
    return Segment(segments, outputs_current=any(s.outputs_current for s in segments))


def _compact(values: Tensor) -> Tensor:
    """Return a copy in which every dimension along which the values are equal has size 1."""
    for dim in range(values.dim()):
        first = values.narrow(dim, 0, 1)
        if (values == first).all():
            values = first
    return values.clone()
