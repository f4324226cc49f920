"""A recurrent layer or lateral inhibition, in integers."""

from typing import Any

from torch import Tensor, nn

from ..core.kernel_dispatch import RunArguments
from ..core.state import Output
from ..kernels.compiler.feedback_coupling import Coupling, CouplingKind
from ..synapses.recurrent import Feedback, Recurrent
from .layers import check_state_is_whole


class IntegerLoop(Recurrent):
    """Adds the connection's output to the input. The two have one exponent.

    Args:
        kind: if the connection is exactly linear, what it is, so that the loop can run fused. For
            "matrix" it is `IntegerWeights`, and for "others" a `SumOfOthers` and then a product.
    """

    connection: Any

    def __init__(self, neuron: nn.Module, connection: nn.Module, kind: CouplingKind | None) -> None:
        Feedback.__init__(self, neuron)  # `Recurrent` would refuse a connection that is a `Neuron`
        self.connection = connection
        self.kind = kind

    @property
    def loops_by_design(self) -> bool:
        return self.kind is None or not getattr(self.neuron, "is_elementwise", False)

    def _run_fastest_path(self, run: RunArguments) -> Output:
        check_state_is_whole(run.state)
        return super()._run_fastest_path(run)

    def _feedback(self, spikes: Tensor) -> Tensor:
        return self.connection.step(spikes, {})[0]

    def _coupling(self, last_spike: Tensor) -> Coupling | str:
        if self.kind is None:
            return "its connection is not linear in integers"
        if self.kind == "others":
            weight, _ = self.connection[-1].step(last_spike.new_ones(1, *last_spike.shape[1:]), {})
            return Coupling("others", weight[0].detach(), None, last_spike)
        weights = self.connection
        bias = weights.integer_bias()
        matrix = weights.integer_weight() * weights.multiplier[:, None]
        return Coupling("matrix", matrix, None if bias is None else bias.float(), last_spike)
