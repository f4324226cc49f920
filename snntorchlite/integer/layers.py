"""The base class of an integer network's modules, and the simple ones among them."""

import torch
from torch import Tensor, nn

from .._checks import can_read
from ..core.kernel_dispatch import RunArguments
from ..core.neuron import Neuron
from ..core.state import Output, State
from ..graph.stepping.expansion import sum_of_others
from .fixed_point import Format


class IntegerLayer(Neuron):
    """A module whose input or output is integers. Its formats are saved in its state_dict.

    Attributes:
        formats: what the integers of its "input", its "output" and any other values stand for.
    """

    emits_spikes = False

    def __init__(self, formats: dict[str, Format]) -> None:
        super().__init__()
        self.formats = formats

    def get_extra_state(self) -> Tensor:
        return torch.tensor(list(self.formats.values()), dtype=torch.int64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        formats = [Format(*row) for row in state.tolist()]
        self.formats = dict(zip(self.formats, formats, strict=True))

    def extra_repr(self) -> str:
        ends = [name for name in ("input", "output") if name in self.formats]
        return ", ".join(f"{name} in units of 2^{self.formats[name].exponent}" for name in ends)


class StatelessLayer(IntegerLayer):
    """Treats each step by itself. It is a `Neuron` so that a traced graph has it as one node."""

    is_elementwise = False

    def compute(self, x: Tensor) -> Tensor:
        """The output [batch, ...] for the input [batch, ...]."""
        raise NotImplementedError

    def initial_state(self, x: Tensor) -> State:
        return {}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        return self.compute(x), state

    def _run_fastest_path(self, run: RunArguments) -> Output:
        if run.record:
            return super()._run_fastest_path(run)
        output = self.compute(run.x.flatten(0, 1))
        return Output(output.unflatten(0, run.x.shape[:2]), {}, {})


class ToIntegers(StatelessLayer):
    """Rounds the network's input. Values beyond the limit saturate, and NaN becomes 0."""

    def __init__(self, output: Format) -> None:
        super().__init__({"output": output})

    def compute(self, x: Tensor) -> Tensor:
        format = self.formats["output"]
        in_units = (x.float().nan_to_num(0) / format.unit).clamp(-format.limit, format.limit)
        return with_gradient_of(in_units, in_units.round())


class ToFloats(StatelessLayer):
    """Gives the network's output in the units of the original network."""

    def __init__(self, input: Format) -> None:
        super().__init__({"input": input})

    def compute(self, x: Tensor) -> Tensor:
        return x * self.formats["input"].unit + 0.0  # the sum turns −0 into 0, as C has it


class IntegerMean(StatelessLayer):
    """Average pooling, whose quotient is rounded towards zero as in C."""

    def __init__(self, layer: nn.Module, input: Format, output: Format) -> None:
        super().__init__({"input": input, "output": output})
        self.layer = layer

    def compute(self, x: Tensor) -> Tensor:
        means = self.layer(x.double())
        # A device may multiply by a reciprocal, and then fall just short of a whole quotient.
        return with_gradient_of(means, (means * (1 + 2**-40)).trunc()).float()


class SumOfOthers(StatelessLayer):
    """For each value, the sum of all the others along the last axis."""

    def __init__(self, input: Format, size: int) -> None:
        super().__init__({"input": input, "output": input._replace(limit=size * input.limit)})

    def compute(self, x: Tensor) -> Tensor:
        return sum_of_others(x)


def check_state_is_whole(state: State) -> None:
    """The original's state has the same names and shapes, so only its values give it away."""
    for name, value in state.items():
        if value.is_floating_point() and can_read(value) and (value.frac().abs() > 0).any():
            raise ValueError(
                f"an integer network's state holds whole numbers, but {name!r} has fractions; it "
                "cannot continue from the state of the original network, so start from None"
            )


def with_gradient_of(smooth: Tensor, exact: Tensor) -> Tensor:
    """The straight-through estimator: exactly the values of `exact`, with another's gradient."""
    if not smooth.requires_grad:
        return exact
    return exact.detach() + (smooth - smooth.detach())
