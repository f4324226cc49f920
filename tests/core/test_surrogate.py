import math

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from tests.zoo import assert_fused_matches

S = snn.surrogate
# Each surrogate, and the smooth step whose derivative it is.
PAIRS = [
    (S.ArcTan(3.0), lambda x: torch.atan(math.pi / 2 * 3 * x) / math.pi),
    (S.Sigmoid(3.0), lambda x: torch.sigmoid(3 * x)),
    (S.FastSigmoid(3.0), lambda x: x / (1 + 3 * x.abs())),
    (S.Triangle(2.0), lambda x: (u := (x / 2).clamp(-1, 1)) - u * u.abs() / 2),
    (S.Rectangle(2.0), lambda x: (x / 2).clamp(-0.5, 0.5)),
    (lambda x: torch.exp(-x * x), lambda x: torch.erf(x) * math.sqrt(math.pi) / 2),
]


def one_step(surrogate, x):
    spikes = snn.LIF.from_decay(0.0, v_threshold=0.0, surrogate=surrogate)(x[None])[0]
    return spikes, torch.autograd.grad(spikes.sum(), x)[0]


@pytest.mark.parametrize(("surrogate", "smooth"), PAIRS)
def test_the_slope_is_the_smooth_steps_derivative(surrogate, smooth):
    x = torch.linspace(-3, 3, 50, requires_grad=True)
    spikes, slope = one_step(surrogate, x)
    assert torch.equal(spikes, (x >= 0).float())
    assert_close(slope, torch.autograd.grad(smooth(x).sum(), x)[0])
    assert (
        one_step(surrogate, torch.linspace(-1e4, 1e4, 2001, requires_grad=True))[1].isfinite().all()
    )


@pytest.mark.parametrize("surrogate", [pair[0] for pair in PAIRS])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_slopes_are_finite_far_from_the_threshold(surrogate, dtype):
    x = torch.linspace(-1e4, 1e4, 2001).to(dtype).requires_grad_()
    with snn.backend("reference"):
        assert one_step(surrogate, x)[1].isfinite().all()


def test_forward_mode_gradients_have_the_same_slope():
    surrogate, smooth = PAIRS[0]
    lif = snn.LIF.from_decay(0.0, v_threshold=0.0, surrogate=surrogate)
    x, tangent = torch.randn(2, 1, 50)
    with snn.backend("reference"):
        _, found = torch.func.jvp(lif, (x,), (tangent,))
    assert_close(found, torch.func.jvp(smooth, (x,), (tangent,))[1])


def test_a_surrogate_changed_between_calls_is_honoured():
    lif, x = snn.LIF.from_decay(0.9), torch.rand(5, 7)
    widths = {"now": 1.0}
    lif.surrogate = lambda x: torch.exp(-x * x * widths["now"])
    for widths["now"] in (1.0, 3.0):
        assert_fused_matches(lif, x, final=False)


def test_bad_surrogates_are_refused():
    with pytest.raises(ValueError, match="alpha must be positive"):
        S.ArcTan(0.0)
    with pytest.raises(TypeError, match=r"ArcTan\(\)"):
        snn.LIF(surrogate=S.ArcTan)
