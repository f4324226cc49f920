import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from tests.zoo import BRIAN2

BACKENDS = pytest.mark.parametrize("backend", ["fused", "reference"])
RULES = pytest.mark.parametrize("rule", [snn.STDP, snn.LongRule])


def linear(sources=1, targets=1, weight=0.0):
    layer = nn.Linear(sources, targets, bias=False)
    layer.weight.data[:] = weight
    return layer


def train(steps, length=500):
    spikes = torch.zeros(length, 1, 1)
    spikes[steps] = 1
    return spikes


def random_trains(steps=30, batch=3):
    return (torch.rand(steps, batch, 7) < 0.2).float(), (torch.rand(steps, batch, 4) < 0.2).float()


def change(pre, post, weight=0.0, reward=None, **options):
    layer = linear(pre.shape[2], post.shape[2], weight)
    snn.STDP(layer, **{"bounds": "hard"} | options)(pre, post, reward=reward)
    return layer.weight.detach() - weight


@BACKENDS
def test_the_weight_matches_brian2(backend, float64):
    case, layer = BRIAN2["stdp"], linear(weight=0.2)
    with snn.backend(backend):
        snn.STDP(layer)(train(case["pre_steps"]), train(case["post_steps"]))
    assert layer.weight.item() == pytest.approx(case["w_final"], abs=1e-9)


@BACKENDS
def test_the_window_is_its_closed_form(backend):
    lag = torch.arange(-40, 41)
    pre = nn.functional.one_hot(40 + lag, 81).T[:, None].float()
    with snn.backend(backend):
        window = change(pre, train([40], 81), tau_plus=10.0, dt=0.5)[0]
    expected = torch.where(lag <= 0, 0.005 * torch.exp(lag / 20), -0.006 * torch.exp(-lag / 40))
    assert_close(window, expected, rtol=1e-4, atol=0)


def test_pairing_bounds_and_inhibition():
    pre, post, near, far = train([0, 5]), train([10]), math.exp(-5 / 20), math.exp(-10 / 20)
    assert change(pre, post).item() == pytest.approx(0.005 * (near + far))
    assert change(pre, post, pairing="nearest").item() == pytest.approx(0.005 * near)
    assert change(pre, post, weight=1.0, bounds="soft") == 0
    assert change(pre, post, weight=0.5, a_plus=9.0) == 0.5
    options = {"w_max": 0.0, "bounds": "soft", "inhibitory": True, "weight": -0.75}
    assert change(pre, post, **options).item() == pytest.approx(-0.00125 * (near + far), rel=1e-3)


def test_a_batch_is_the_sum_or_mean_of_its_samples():
    pre, post = random_trains()
    total = sum(change(pre[:, b : b + 1], post[:, b : b + 1]) for b in range(3))
    assert_close(change(pre, post), total)
    assert_close(change(pre, post, reduction="mean"), total / 3)


@given(
    bounds=st.sampled_from(["soft", "hard"]),
    pairing=st.sampled_from(["all", "nearest"]),
    inhibitory=st.booleans(),
    height=st.floats(0, 2),
)
def test_the_kernel_matches_the_plain_path_within_the_bounds(bounds, pairing, inhibitory, height):
    options = {"bounds": bounds, "pairing": pairing, "inhibitory": inhibitory, "a_plus": height}
    trains = random_trains()
    fast = change(*trains, **options)
    with snn.backend("reference"):
        assert_close(fast, change(*trains, **options))
    assert fast.abs().max() <= 1


def test_reward_scales_the_change_and_eligibility_delays_it():
    pre, post = random_trains(batch=2)
    expected = 2 * change(pre[:, :1], post[:, :1]) - change(pre[:, 1:], post[:, 1:])
    assert_close(change(pre, post, reward=torch.tensor([2.0, -1.0]).expand(30, 2)), expected)
    reward = train([40], 50)[:, 0, 0]
    late = change(train([0], 50), train([10], 50), reward=reward, tau_eligibility=100.0)
    assert late.item() == pytest.approx(0.005 * math.exp(-10 / 20) * math.exp(-30 / 100))


def test_a_convolution_sums_over_its_positions():
    layer = nn.Conv2d(2, 3, 3, stride=2, padding=1, dilation=2, bias=False)
    nn.init.zeros_(layer.weight)
    pre, post = (
        (torch.rand(20, 2, 2, 7, 7) < 0.2).float(),
        (torch.rand(20, 2, 3, 3, 3) < 0.2).float(),
    )
    snn.STDP(layer, bounds="hard")(pre, post)
    patches = nn.functional.unfold(pre.flatten(0, 1), 3, dilation=2, padding=1, stride=2)
    expected = change(patches.mT.reshape(20, 18, 18), post.flatten(3).mT.reshape(20, 18, 3))
    assert_close(layer.weight.flatten(1), expected)


@RULES
def test_online_equals_whole_and_keeps_no_graph(rule):
    pre, post = random_trains()
    whole = rule(nn.Linear(7, 4))
    online, state = pickle.loads(pickle.dumps(whole)), None
    before = whole.layer.weight.clone()
    final = whole(pre.requires_grad_(), post)
    for spikes in zip(pre, post, strict=True):
        state = online.step(*spikes, state)
    assert_close((online.layer.weight, state), (whole.layer.weight, final))
    assert not torch.equal(whole.layer.weight, before)
    assert not any(value.requires_grad for value in final.values())
    with pytest.raises(ValueError, match=r"\[3, 7\].*\[1, 7\]"):
        whole(pre[:, :1], post[:, :1], final)


@RULES
def test_eval_and_empty_input_change_nothing(rule):
    module, (pre, post) = rule(nn.Linear(7, 4)), random_trains()
    before = copy.deepcopy(module.state_dict())
    module(pre[:0], post[:0])
    module(pre[:, :0], post[:, :0])
    module.eval()(pre, post)
    assert_close(module.state_dict(), before, rtol=0, atol=0)


@RULES
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_other_dtypes_and_a_strict_load(rule, dtype):
    saved, trains = rule(linear(7, 4), w_max=0.5), random_trains()
    other = rule(nn.Linear(7, 4, bias=False), 0.3).to(dtype)
    other.load_state_dict(saved.state_dict())
    saved(*trains)
    other(*(spikes.to(dtype) for spikes in trains))
    assert_close(other.layer.weight, saved.layer.weight.to(dtype), atol=1e-4, rtol=1e-2)


@RULES
def test_rules_run_on_fake_cuda_tensors(rule, fake_cuda):
    with fake_cuda, torch.device("cuda"):
        state = rule(nn.Linear(7, 4))(*random_trains(steps=2))
    assert all(value.is_cuda for value in state.values())


@torch.no_grad()
def neurons_that_find_a_pattern():
    """How many of twelve, each learning alone, end up firing at a new pattern and not at noise."""

    def noise(steps, batch=1):
        return (torch.rand(steps, batch, 800) < 0.02).float()

    def responses(windows):
        return neuron(layer(torch.cat([noise(30, 50), windows])))[30:].amax(0).mean(0)

    def selective():
        return (responses(pattern.expand(-1, 50, -1)) > 0.95) & (responses(noise(30, 50)) < 0.05)

    pattern, layer = noise(30), linear(800, 12, torch.rand(12, 800) * 0.4 + 0.5)
    # Under a lower threshold, many neurons settle into firing at the noise between the patterns.
    neuron = snn.LIF.from_decay(0.75, v_threshold=36.0, refractory=5.0)
    rule = snn.STDP(layer, 0.06, 0.033, 5.0, 25.0, w_min=0.0, bounds="hard")
    assert not selective().any()
    for _ in range(200):
        x = torch.cat([noise(30), pattern, noise(30)])
        rule(x, neuron(layer(x)))
    return selective().sum().item()


@pytest.mark.slow
def test_stdp_finds_a_pattern_repeated_in_noise():
    """Whether a neuron locks on depends on its first weights and on the pattern, so both vary."""
    assert sum(neurons_that_find_a_pattern() for _ in range(3)) >= 6


def test_longs_rule_by_hand():
    layer = linear(4)
    pre = torch.tensor([[1, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0.0]])[:, None]
    rule = snn.LongRule(layer, 0.3)
    state = rule(pre, train([1], 3))
    assert_close(layer.weight[0], torch.tensor([0.3, -0.1, -0.1, -0.1]))
    rule.step(pre[1], torch.ones(1, 1), state)  # only source 1 has fired since
    assert (layer.weight[0] > torch.tensor([0.3, -0.1, -0.1, -0.1])).tolist() == [0, 1, 0, 0]


@given(rate=st.floats(0, 1), batch=st.integers(1, 4))
def test_longs_rule_keeps_the_sum_and_the_bounds(rate, batch):
    layer = nn.Linear(7, 4).double()
    before = layer.weight.sum(1)
    snn.LongRule(layer, rate)(*random_trains(60, batch))
    assert_close(layer.weight.sum(1), before, atol=1e-12, rtol=0)
    assert layer.weight.abs().max() <= 1 + 1e-12


def test_hebbian_weights_recall_a_damaged_pattern():
    patterns = torch.randn(3, 100).sign()
    weights = snn.hebbian_weights(patterns)
    assert weights[4, 9] == pytest.approx((patterns[:, 4] * patterns[:, 9]).mean())
    damaged = torch.cat([-patterns[0, :10], patterns[0, 10:]])
    assert torch.equal((weights @ damaged).sign(), patterns[0])


@RULES
def test_a_computed_weight_is_refused(rule):
    with pytest.raises(ValueError, match="pruned or parametrised"):
        rule(nn.utils.parametrizations.weight_norm(nn.Linear(7, 4)))(*random_trains())
