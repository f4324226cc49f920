"""Normalised approximate descent (Anwani and Rajendran, 2015)."""

import torch
from torch import Tensor, nn

from .._checks import NON_NEGATIVE
from .._torch_utils import no_autocast
from ..core.parameters.module import ParameterModule
from ..core.state import State, working_dtype
from ..neurons.leaky_integrator import LeakyIntegrator
from .rule import check_plain_weight


class NormAD(ParameterModule):
    """Teaches a layer of LIF neurons to fire at target times.

        d(t) = the input c(t), filtered by exp(−t / τ)
        ΔW[j] = learning_rate · Σ_t (target_j(t) − spike_j(t)) · d(t) / ‖d(t)‖

    Steps with d = 0 are skipped. A batch's change is the sum of its samples' changes.

    Args:
        layer: the weights [out, in], in pA, whose output drives the neurons.
        learning_rate: pA.
        tau: ms. The authors take a tenth of the membrane's time constant.
        dt: the time step, ms.
    """

    learning_rate: float

    def __init__(
        self, layer: nn.Linear, learning_rate: float = 200.0, tau: float = 1.0, dt: float = 1.0
    ) -> None:
        super().__init__()
        if not isinstance(layer, nn.Linear):
            raise TypeError(f"NormAD trains an nn.Linear, got {type(layer).__name__}")
        self.layer = layer
        with layer.weight.device:
            self.filter = LeakyIntegrator(tau_mem=tau, dt=dt)
        self._add_setting("learning_rate", learning_rate, NON_NEGATIVE)

    @torch.no_grad()
    def forward(self, inputs: Tensor, spikes: Tensor, target: Tensor) -> Tensor:
        """Add ΔW to the weights, unless in `eval()` mode, and return it.

        Args:
            inputs: c [T, batch, in], the input spikes after the synaptic kernel.
            spikes: [T, batch, out], as the neurons fired.
            target: [T, batch, out], as they should have.
        """
        check_plain_weight(self.layer)
        change, _ = self.change(inputs, spikes, target)
        if self.training and self.layer.training:
            self.layer.weight += change
        return change

    @torch.no_grad()
    def change(
        self, inputs: Tensor, spikes: Tensor, target: Tensor, state: State | None = None
    ) -> tuple[Tensor, State]:
        """ΔW [out, in] for one piece of a trial, not applied, and the state for the next piece."""
        outputs, sources = self.layer.weight.shape
        expected = (*inputs.shape[:-1], outputs)
        if inputs.shape[-1:] != (sources,) or not spikes.shape == target.shape == expected:
            raise ValueError(
                f"inputs must be [T, batch, {sources}], and spikes and target [T, batch, "
                f"{outputs}]; "
                f"got {list(inputs.shape)}, {list(spikes.shape)} and {list(target.shape)}"
            )
        d, state, _ = self.filter.run(inputs.to(working_dtype(inputs)), state)
        error = target.to(d.dtype) - spikes.to(d.dtype)
        change = weight_change(d, error, step_sizes(d, self.learning_rate))
        return change.to(self.layer.weight.dtype), state


def step_sizes(d: Tensor, learning_rate: float) -> Tensor:
    """learning_rate / ‖d‖ along the last axis, and 0 where d is."""
    return d.norm(dim=-1, keepdim=True).reciprocal_().mul_(learning_rate).nan_to_num_(0, 0)


def weight_change(d: Tensor, error: Tensor, sizes: Tensor) -> Tensor:
    """ΔW [out, in], from d [..., in], target − spikes [..., out], and d's `step_sizes`."""
    with no_autocast(d):
        return (error * sizes).reshape(-1, error.shape[-1]).T @ d.reshape(-1, d.shape[-1])
