import cmath
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import snntorchlite as snn


def potential(x, tau_mem, tau_adapt, a, dt=1.0):
    constants = (torch.tensor(value, dtype=torch.float64) for value in (tau_mem, tau_adapt, a))
    neuron = snn.SymplecticLIF(*constants, v_threshold=1e30, dt=dt)
    return neuron.run(x.double()[:, None], record="v").traces["v"][:, 0]


@given(st.floats(5, 25), st.floats(60, 300), st.floats(20, 120), st.sampled_from([0.25, 1.0]))
def test_an_impulse_rings_as_the_closed_form_says(tau_mem, tau_adapt, a, dt):
    """V(z) / I(z) = (1 − α) z (z − β) / (z² − (α + β − a (1 − α)(1 − β)) z + α β)."""
    alpha, beta = math.exp(-dt / tau_mem), math.exp(-dt / tau_adapt)
    middle = (alpha + beta - a * (1 - alpha) * (1 - beta)) / 2
    pole = middle + cmath.sqrt(middle**2 - alpha * beta)
    residue = (1 - alpha) * (pole - beta) / (pole - pole.conjugate())
    expected = torch.tensor([2 * (residue * pole**t).real for t in range(400)], dtype=torch.float64)
    assert_close(potential(torch.eye(400)[0], tau_mem, tau_adapt, a, dt), expected)


def test_it_resonates_at_the_continuous_models_frequency():
    tau_mem, tau_adapt, a = 20.0, 200.0, 100.0
    response = potential(torch.eye(1, 20_000)[0], tau_mem, tau_adapt, a, dt=0.25)
    peak = torch.fft.rfft(response).abs().argmax() / 5000  # per ms
    assert peak == pytest.approx(((1 + a) / tau_mem / tau_adapt) ** 0.5 / (2 * math.pi), rel=0.02)


@pytest.mark.parametrize(("share", "is_stable"), [(0.99, True), (1.01, False)])
def test_the_stated_bound_of_stability(share, is_stable):
    alpha, beta = math.exp(-1 / 5), math.exp(-1 / 60)
    a = share * (1 + alpha) * (1 + beta) / ((1 - alpha) * (1 - beta))
    assert (potential(torch.eye(300)[0], 5.0, 60.0, a)[-1].abs() < 1e-3) == is_stable


def test_a_spike_resets_before_the_adaptation_reads_and_passes_no_gradient():
    x = torch.tensor([[30.0]], requires_grad=True)
    spikes, state, _ = snn.SymplecticLIF(10.0, 100.0, a=50.0, b=7.0).run(x)
    assert (spikes.item(), state["v"].item()) == (1, 0)
    assert state["w"].item() == pytest.approx(7 * (1 - math.exp(-0.01)))
    assert torch.autograd.grad(state["v"].sum(), x)[0] == 0
