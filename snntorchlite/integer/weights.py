"""A Linear layer or a convolution with integer weights."""

import math
from typing import Any

import torch
from torch import Tensor

from .._torch_utils import no_autocast
from ..graph.weight_folding import get_channel_axis
from ..quantization import find_best_steps
from ..synapses.weight_access import by_channels
from .fixed_point import Format
from .layers import StatelessLayer, with_gradient_of

_MULTIPLIER_BITS = 20
_MAX_MULTIPLIER = 2**22  # its product with a sum is then exact in a float64
_MAX_SHIFT = 50
_MAX_BIAS = 2**30
_EXACT_IN_FLOAT32 = 2**24
_EXACT_IN_BFLOAT16 = 2**8
_VALUES_AT_ONCE = 1 << 16  # so that the passes over them stay in the processor's cache


class IntegerWeights(StatelessLayer):
    """y = saturate(round(multiplier · Σ w x / 2^shift) + b), for integers w, x and b.

    The sum fits 32 bits. Each output channel has its own multiplier, which sets the size of a step
    of its weights.

    Args:
        layer: the original. It keeps the weights and the bias as floats, which are rounded on each
            call, so that small updates can add up in fine-tuning.
        bits: of each weight.
        is_linear: whether the output must never be rounded or saturate. The input must be spikes,
            and the output's format must cover `find_linear_range`.
    """

    multiplier: Tensor

    def __init__(
        self, layer: Any, bits: int, input: Format, output: Format, is_linear: bool = False
    ) -> None:
        ratios = _find_steps(layer, bits) * input.unit / output.unit
        shift = _MULTIPLIER_BITS - math.ceil(math.log2(ratios.max()))
        shift = 0 if is_linear else max(0, min(shift, _MAX_SHIFT))
        formats = {
            "input": input,
            "output": output,
            "weight": Format(0, 2 ** (bits - 1)),  # the highest level is one less than this limit
            "multiplier": Format(-shift, _MAX_MULTIPLIER),
            "bias": output._replace(limit=output.limit // 2 if is_linear else _MAX_BIAS),
        }
        super().__init__(formats)
        self.layer = layer
        multiplier = (ratios * 2.0**shift).round().clamp(1, _MAX_MULTIPLIER)
        self.register_buffer("multiplier", multiplier.int())

    @property
    def bits(self) -> int:
        return self.formats["weight"].limit.bit_length()

    @property
    def shift(self) -> int:
        return -self.formats["multiplier"].exponent

    @property
    def steps(self) -> Tensor:
        """What a weight of 1 stands for in each output channel, in the original's units."""
        formats = self.formats
        unit = formats["multiplier"].unit * formats["output"].unit / formats["input"].unit
        return unit * self.multiplier.float()

    @property
    def largest_weight(self) -> float:
        """The largest weight that a typical output channel can have, in the original's units."""
        return self.steps.median().item() * self.formats["weight"].limit

    def integer_weight(self) -> Tensor:
        """The weights as whole numbers, in the shape of the original's."""
        in_steps = self.layer.weight.float() / self._step_of_each_weight()
        limit = self.formats["weight"].limit
        return with_gradient_of(in_steps, in_steps.round().clamp(-limit, limit - 1))

    def integer_bias(self) -> Tensor | None:
        if self.layer.bias is None:
            return None
        format = self.formats["bias"]
        in_units = self.layer.bias.double() / format.unit
        return with_gradient_of(in_units, in_units.round().clamp(-format.limit, format.limit))

    @torch.no_grad()
    def correct_bias(self, mean_input: Tensor) -> None:
        """Let the bias make up for the mean error of the rounded weights (Nagel et al., 2019)."""
        if self.layer.bias is not None:
            errors = self._apply_weights(self._rounding_errors(), mean_input[None].float())[0]
            channel_axis = get_channel_axis(self.layer)
            self.layer.bias += errors.movedim(channel_axis, 0).reshape(len(self.steps), -1).mean(1)

    @torch.no_grad()
    def estimate_error(self, mean_square_input: Tensor) -> float:
        """The relative error that rounding the weights causes, if the inputs were independent."""
        x = mean_square_input[None].float()
        error = self._apply_weights(self._rounding_errors().square(), x).sum()
        return (error / self._apply_weights(self.layer.weight.square(), x).sum()).sqrt().item()

    def compute(self, x: Tensor) -> Tensor:
        # Linear layers have their channels last, and convolutions before their positions.
        per_channel = -1, *[1] * (self.layer.weight.dim() - 2)
        scale = self.formats["multiplier"].unit * self.multiplier.double().view(per_channel)
        bias = self.integer_bias()
        bias = scale.new_zeros(()) if bias is None else bias.view(per_channel)
        limit = self.formats["output"].limit
        sums = self._sum_inputs(x)

        output = torch.empty_like(sums, dtype=torch.float32)
        rows = max(1, _VALUES_AT_ONCE // math.prod(sums.shape[1:])) if x.is_cpu else len(x) + 1
        with torch.no_grad():
            for part, target in zip(sums.split(rows), output.split(rows), strict=True):
                exact_sums = part.round().double()  # a fast convolution may leave small errors
                target[:] = (exact_sums.mul_(scale).add_(0.5).floor_() + bias).clamp_(-limit, limit)
        if not (sums.requires_grad or bias.requires_grad):
            return output
        return with_gradient_of(sums.float() * scale.float() + bias.float(), output)

    def _sum_inputs(self, x: Tensor) -> Tensor:
        """Σ w x. Torch has no gradient for integers, so floats that are wide enough do the work."""
        input_limit = self.formats["input"].limit
        largest_sum = count_inputs(self.layer) * self.formats["weight"].limit * input_limit
        # With small inputs, a matrix product is exact even if it is set to a lower precision.
        fits_float32 = largest_sum <= _EXACT_IN_FLOAT32 and input_limit <= _EXACT_IN_BFLOAT16
        dtype = torch.float32 if fits_float32 else torch.float64
        return self._apply_weights(self.integer_weight().to(dtype), x.to(dtype))

    def _apply_weights(self, weight: Tensor, x: Tensor) -> Tensor:
        parameters: dict[str, Any] = {"weight": weight, "bias": None}
        with no_autocast(x):
            return torch.func.functional_call(self.layer, parameters, x)

    def _rounding_errors(self) -> Tensor:
        return self.layer.weight - self.integer_weight() * self._step_of_each_weight()

    def _step_of_each_weight(self) -> Tensor:
        steps = torch.empty_like(self.layer.weight, dtype=torch.float32)
        channels = by_channels(self.layer, steps)
        channels[:] = self.steps.view(len(channels), -1, *[1] * (channels.dim() - 2))
        return steps


def count_inputs(layer: Any) -> int:
    """The most inputs that one output has."""
    return by_channels(layer, layer.weight)[0, 0].numel()


def find_input_limit(layer: Any, bits: int) -> int:
    """The largest input for which the sums fit 32 bits, whatever the weights become."""
    return torch.iinfo(torch.int32).max // (count_inputs(layer) * 2 ** (bits - 1))


def find_linear_range(layer: Any, bits: int) -> float:
    """The range that the output needs in order never to saturate, if the input is spikes.

    Half of it is for the bias. A multiplier that is rounded up may double the weights' part.
    """
    largest_sum = count_inputs(layer) * 2 ** (bits - 1) * _find_steps(layer, bits).max().item()
    largest_bias = 0 if layer.bias is None else layer.bias.abs().max().item()
    return 4 * max(largest_sum, largest_bias)


def _find_steps(layer: Any, bits: int) -> Tensor:
    """The best step for each output channel. One with no weights yet gets the largest step."""
    rows = by_channels(layer, layer.weight.detach()).flatten(2).flatten(0, 1).double()
    steps = find_best_steps(rows, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)[:, 0]
    return torch.where(steps > 0, steps, steps.max().item() or 2.0**-bits)
