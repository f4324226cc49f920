"""An upper bound on a hidden neuron's potential, so that the CPU path can skip silent neurons.

Until a LIF first fires, its response to a sum of currents is at most the sum of its responses to
each one, if those are computed with a floor at the resting potential. To make the bound tight,
each train's current is split into a multiple of the mean current and a small remainder. In the
first part, positive and negative weights cancel. No bound is claimed for other neuron models.
"""

import math

import torch
from torch import Tensor

from ..._modification_checks import is_unmodified
from ...containers import Sequential
from ...core.neuron import Neuron
from ...neurons.lif import LIF
from ...synapses.decay_current import DecayCurrent
from ...synapses.double_exponential import DoubleExponential

# This fraction of the distance to the threshold is far more than float32 rounding can add.
_SAFETY_MARGIN = 1e-2


def bound_potential_rise(hidden: Neuron, trains: Tensor) -> tuple[Tensor, float]:
    """Bound how far a weight on each of the input `trains` [T, levels] can raise the potential.

    Returns `rise_bounds` [levels, 3] and `rise_to_fire`, as `conv_spike_inputs.LayerTables` defines
    them. If no bound is known for this neuron, `rise_to_fire` is −inf.
    """
    levels = trains.shape[1]
    no_bound = torch.zeros(levels, 3, dtype=torch.float32), -math.inf
    if not is_unmodified(hidden, [Sequential]):
        return no_bound
    assert isinstance(hidden, Sequential)
    if len(hidden) not in (1, 2):
        return no_bound
    *synapses, lif = hidden.children()
    if synapses and not is_unmodified(synapses[0], [DoubleExponential, DecayCurrent]):
        return no_bound
    if not is_unmodified(lif, [LIF]):
        return no_bound
    assert isinstance(lif, LIF)
    if lif.decay is not None or lif.dt > lif.tau_mem:
        return no_bound
    if lif.v_floor is not None and lif.v_floor > lif.v_rest:
        return no_bound

    currents = synapses[0](trains) if synapses else trains
    mean = currents.mean(1, keepdim=True)
    # These are the least-squares multiples of the mean current.
    multiples = ((currents * mean).sum(0) / mean.square().sum()).nan_to_num(0)
    remainders = currents - multiples * mean
    peaks = _peak_rises(lif, torch.cat([mean, -mean, remainders, -remainders], dim=1))
    mean_peak, negated_mean_peak, remainder_peaks, negated_remainder_peaks = peaks.split(
        [1, 1, levels, levels]
    )
    if negated_mean_peak > 0:  # the mean current is negative at some step
        return no_bound
    rise_bounds = torch.stack([multiples * mean_peak, remainder_peaks, negated_remainder_peaks], 1)
    return rise_bounds, (lif.v_threshold - lif.v_rest).item() * (1 - _SAFETY_MARGIN)


def _peak_rises(lif: LIF, currents: Tensor) -> Tensor:
    """The highest rise above rest under each of the currents [T, n], if the neuron never fired."""
    membrane = LIF(
        lif.tau_mem.item(),
        lif.resistance.item(),
        v_threshold=math.inf,
        v_floor=0.0,
        method=lif.method,  # type: ignore[arg-type]
        dt=lif.dt,
    ).float()
    return membrane.run(currents, record=["v"]).traces["v"].amax(0)
