"""Pair-based spike-timing-dependent plasticity."""

import math
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.grad import conv2d_weight

from .._checks import NON_NEGATIVE, POSITIVE, has_values, warn_if_wrong_time_unit
from .._private_api import conv_padding
from .._torch_utils import no_autocast
from ..backends import fall_back_on_failure, fallback_reporter, on_cpu_route, selected_backend
from ..core.neuron import Neuron, uniform_initial_state
from ..core.state import State, filled_like
from ..synapses.sparse_connections import SparseConnections
from .rule import BoundedRule

_CHUNK_ELEMENTS = 1 << 18  # trace values held at once, however long the trains


class _Trace(Neuron):
    """Outputs a trace as it is after its decay, before or after this step's spike joins it."""

    def __init__(self, decay: float, nearest: bool, with_this_step: bool) -> None:
        super().__init__()
        self.decay, self.nearest, self.with_this_step = decay, nearest, with_this_step

    @uniform_initial_state
    def initial_state(self, x: Tensor) -> State:
        return {"trace": filled_like(x)}

    def step(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        before = state["trace"] * self.decay
        after = torch.where(x != 0, x, before) if self.nearest else before + x
        return after if self.with_this_step else before, {"trace": after}

    def follow(self, train: Tensor, trace: Tensor) -> tuple[Tensor, Tensor]:
        if len(train) == 1:  # online, a kernel's launch would cost more than the step
            values, state = self.step(train[0], {"trace": trace})
            return values[None], state["trace"]
        values, state, _ = self.run(train, {"trace": trace})
        return values, state["trace"]


class STDP(BoundedRule):
    """Pair STDP on a Linear or Conv2d layer's weights.

    With Δt = t_pre − t_post,
        Δ = a_plus · exp(Δt / tau_plus) for Δt ≤ 0, and −a_minus · exp(−Δt / tau_minus) otherwise.

    Soft bounds add Δ · (w_max − w) for Δ ≥ 0, else Δ · (w − w_min). Hard bounds add Δ. Both then
    clip. In each step the presynaptic spikes act first. A step's Δ is the sum or mean of those of
    the batch's samples, and the sum over a convolution's positions. In `eval()` mode the spike
    traces go on, and no weight changes.

    Args:
        layer: whose `weight` is changed in place. A rule on `SparseConnections` is not called, but
            given to their `SparseNetwork`.
        a_plus, a_minus: the window's heights, both ≥ 0.
        tau_plus, tau_minus: ms.
        w_min, w_max: the bounds.
        bounds: "soft" or "hard".
        pairing: "all" spikes pair, or each spike only with the "nearest" earlier one.
        inhibitory: mirror Δ, so that causal pairs drive a weight towards w_min.
        reduction: "sum" or "mean", over the batch.
        tau_eligibility: ms. If above 0, Δ gathers in a trace with this time constant, and each step
            applies reward · trace.
        dt: the time step, ms.
    """

    a_plus: float
    a_minus: float
    tau_plus: float
    tau_minus: float
    bounds: str
    pairing: str
    inhibitory: bool
    reduction: str
    tau_eligibility: float
    dt: float

    def __init__(
        self,
        layer: nn.Linear | nn.Conv2d | SparseConnections,
        a_plus: float = 0.005,
        a_minus: float = 0.006,
        tau_plus: float = 20.0,
        tau_minus: float = 20.0,
        *,
        w_min: float = -1.0,
        w_max: float = 1.0,
        bounds: Literal["soft", "hard"] = "soft",
        pairing: Literal["all", "nearest"] = "all",
        inhibitory: bool = False,
        reduction: Literal["sum", "mean"] = "sum",
        tau_eligibility: float = 0.0,
        dt: float = 1.0,
    ) -> None:
        if not isinstance(layer, nn.Linear | nn.Conv2d | SparseConnections):
            raise TypeError(f"STDP trains an nn.Linear or nn.Conv2d, got {type(layer).__name__}")
        super().__init__(layer, w_min, w_max)
        self._add_setting("a_plus", a_plus, NON_NEGATIVE)
        self._add_setting("a_minus", a_minus, NON_NEGATIVE)
        self._add_setting("tau_plus", tau_plus, POSITIVE)
        self._add_setting("tau_minus", tau_minus, POSITIVE)
        self._add_setting("bounds", bounds, ("soft", "hard"))
        self._add_setting("pairing", pairing, ("all", "nearest"))
        self._add_setting("inhibitory", inhibitory, (False, True))
        self._add_setting("reduction", reduction, ("sum", "mean"))
        self._add_setting("tau_eligibility", tau_eligibility, NON_NEGATIVE)
        self._add_setting("dt", dt, POSITIVE)
        warn_if_wrong_time_unit("tau_plus", tau_plus, dt)
        warn_if_wrong_time_unit("tau_minus", tau_minus, dt)

    def step(
        self,
        pre: Tensor,
        post: Tensor,
        state: State | None = None,
        reward: Tensor | float | None = None,
    ) -> State:
        """As `forward`, for one step's spikes [batch, ...] and reward (a number or [batch])."""
        return self(
            pre[None], post[None], state, reward[None] if isinstance(reward, Tensor) else reward
        )

    @torch.no_grad()
    def forward(
        self,
        pre: Tensor,
        post: Tensor,
        state: State | None = None,
        reward: Tensor | float | None = None,
    ) -> State:
        """Learn from the layer's input and its neurons' output, both spikes [T, batch, ...].

        `reward`, a number, [T] or [T, batch], multiplies Δ. Returns the state to go on from: the
        traces "pre" and "post" and, if there is one, "eligibility".
        """
        if isinstance(self.layer, SparseConnections):
            raise TypeError("on sparse connections, pass the rule as SparseNetwork(..., stdp=rule)")
        rest = self._rest(pre, post, 0.0)
        if self.tau_eligibility:
            if reward is None:
                raise ValueError("with tau_eligibility, pass a reward; 0.0 where there is none")
            rest["eligibility"] = rest["pre"].new_zeros(pre.shape[1], *self.layer.weight.shape)
        state = self._resumed(state, rest)
        rewards = None if reward is None else _per_sample(reward, pre.shape[:2], rest["pre"])
        weight = self.layer.weight.to(rest["pre"].dtype).contiguous()
        pre_trace, post_trace = _traces(self)
        length = max(1, _CHUNK_ELEMENTS // max(1, rest["pre"].numel() + rest["post"].numel()))
        for start in range(0, len(pre) if pre.shape[1] else 0, length):
            now = slice(start, start + length)
            inputs, outputs = pre[now].to(weight.dtype), post[now].to(weight.dtype)
            potentiating, state["pre"] = pre_trace.follow(inputs, state["pre"])
            depressing, state["post"] = post_trace.follow(outputs, state["post"])
            if self.is_learning:
                trains = inputs, outputs, potentiating, depressing
                with no_autocast(weight):
                    self._update(weight, trains, None if rewards is None else rewards[now], state)
        if self.is_learning:
            self.layer.weight.copy_(weight)
        return state

    def _update(
        self,
        weight: Tensor,
        trains: tuple[Tensor, Tensor, Tensor, Tensor],
        rewards: Tensor | None,
        state: State,
    ) -> None:
        up, down = heights(self, trains[0].shape[1])
        on_cpu = on_cpu_route(weight) and has_values(weight) and selected_backend() != "reference"
        if on_cpu and weight.dim() == 2 and rewards is None:
            with fall_back_on_failure(fallback_reporter(self)):
                from ..kernels.events import stdp  # loads numba

                bounds = self.w_min, self.w_max, self.bounds == "soft"
                return stdp.learn(weight, *trains, up, down, *bounds)
        for t, (pre, post, pre_trace, post_trace) in enumerate(zip(*trains, strict=True)):
            phases = (pre, down * post_trace), (pre_trace, up * post)
            if rewards is None:
                changes = [self._pairs(*phase) for phase in phases]
            elif not self.tau_eligibility:
                reward = rewards[t].view(-1, *[1] * (post.dim() - 1))
                changes = [self._pairs(source, target * reward) for source, target in phases]
            else:
                fresh = [
                    sum(
                        self._pairs(source[b : b + 1], target[b : b + 1])
                        for source, target in phases
                    )
                    for b in range(len(pre))
                ]
                decay = math.exp(-self.dt / self.tau_eligibility)
                state["eligibility"] = state["eligibility"] * decay + torch.stack(fresh)  # type: ignore[arg-type]
                changes = [torch.tensordot(rewards[t], state["eligibility"], dims=1)]
            for change in changes:
                weight.copy_(_bounded(self, weight, change))

    def _pairs(self, source: Tensor, target: Tensor) -> Tensor:
        """For each weight, Σ source · target over the batch and the places where it is used."""
        layer = self.layer
        if isinstance(layer, nn.Linear):
            return target.T @ source
        assert isinstance(layer, nn.Conv2d)
        mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
        padded = nn.functional.pad(source, conv_padding(layer), mode)
        return conv2d_weight(
            padded, layer.weight.shape, target, layer.stride, 0, layer.dilation, layer.groups
        )


def _per_sample(reward: Tensor | float, shape: torch.Size, like: Tensor) -> Tensor:
    values = torch.as_tensor(reward, dtype=like.dtype, device=like.device)
    if values.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"the reward must be a number, {list(shape[:1])} or {list(shape)}; "
            f"got {list(values.shape)}"
        )
    return (values[:, None] if values.dim() == 1 else values).expand(shape)


def heights(rule: STDP, batch: int = 1) -> tuple[float, float]:
    """Δ for one causal pair and one acausal pair, at no distance."""
    scale = (-1 if rule.inhibitory else 1) / (batch if rule.reduction == "mean" else 1)
    return scale * rule.a_plus, -scale * rule.a_minus


def decays(rule: STDP) -> tuple[float, float]:
    """What one step leaves of the presynaptic trace, and of the postsynaptic one."""
    return math.exp(-rule.dt / rule.tau_plus), math.exp(-rule.dt / rule.tau_minus)


def sparse_step(rule: STDP, spikes: Tensor, source: Tensor, state: State) -> None:
    """One step on SparseConnections, whose neurons are on both sides."""
    weight, target = rule.layer.weight, rule.layer.get_buffer("target")
    pre, post = _traces(rule)
    potentiating, state["pre_trace"] = pre.follow(spikes[None], state["pre_trace"])
    depressing, state["post_trace"] = post.follow(spikes[None], state["post_trace"])
    up, down = heights(rule)
    plastic = (rule.w_min <= weight) & (weight <= rule.w_max) & rule.is_learning
    for change in (
        down * depressing[0, target] * spikes[source],
        up * potentiating[0, source] * spikes[target],
    ):
        weight.copy_(torch.where(plastic, _bounded(rule, weight, change), weight))


def _bounded(rule: STDP, weight: Tensor, change: Tensor) -> Tensor:
    if rule.bounds == "soft":
        change = change * torch.where(change >= 0, rule.w_max - weight, weight - rule.w_min)
    return (weight + change).clamp(rule.w_min, rule.w_max)


def _traces(rule: STDP) -> tuple[_Trace, _Trace]:
    (pre, post), nearest = decays(rule), rule.pairing == "nearest"
    return _Trace(pre, nearest, with_this_step=True), _Trace(post, nearest, with_this_step=False)
