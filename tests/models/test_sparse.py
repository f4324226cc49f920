import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.kernels.events import counter_random
from snntorchlite.models import Cortex, SparseNetwork
from snntorchlite.models.event_driven import sparse_cpu_path
from tests.zoo import QIF


def network(neuron=None, size=203, **rule):
    links = snn.SparseConnections.random(
        size, 12, lambda s: torch.rand(len(s)) - 0.3, lambda s: torch.randint(1, 6, s.shape)
    )
    stdp = snn.STDP(links, 0.05, 0.06, w_min=0.0, **rule) if rule else None
    neuron = neuron or snn.LIF.from_decay(torch.rand(size), refractory=2.0)
    return SparseNetwork(neuron, links, noise=torch.rand(size), stdp=stdp, seed=4)


def dense(recording, steps, size):
    spikes = torch.zeros(steps, size)
    spikes[recording.steps, recording.neurons] = 1
    return spikes


@pytest.mark.parametrize(
    "options",
    [{}, {"neuron": QIF()}, {"bounds": "soft"}, {"bounds": "hard", "pairing": "nearest"}],
    ids=str,
)
@pytest.mark.parametrize("count", [1, 3])
def test_the_kernel_equals_the_plain_path(options, count, threads, monkeypatch):
    monkeypatch.setattr(sparse_cpu_path, "_MIN_NEURONS_PER_THREAD", 50)
    monkeypatch.setattr(sparse_cpu_path, "_SPIKES_PER_CALL", 100)
    threads(count)
    fast, x = network(**options), torch.rand(80, 203) * 0.6
    plain = copy.deepcopy(fast)
    with snn.backend("fused"):
        result = fast.run(80, x, record=["v"], neurons=[202, 0, 77])
    with snn.backend("reference"):
        expected = plain.run(80, x, record=["v"], neurons=[202, 0, 77])
    assert len(expected.steps) > 200
    assert_close(
        (result, fast.connections.weight), (expected, plain.connections.weight), rtol=0, atol=0
    )


def test_it_equals_a_dense_recurrent_layer_and_dense_stdp():
    matrix = torch.randint(1, 9, (30, 30)) / 16 * (torch.rand(30, 30) < 0.2)
    layer, x, neuron = (
        nn.Linear(30, 30, bias=False),
        torch.rand(60, 30) * 0.45,
        snn.LIF.from_decay(0.75),
    )
    layer.weight.data = matrix.clone()
    links = snn.SparseConnections.from_sparse(matrix.to_sparse())
    net = SparseNetwork(neuron, links, stdp=snn.STDP(links))
    assert torch.equal(dense(net.eval().run(60, x), 60, 30), snn.Recurrent(neuron, layer)(x))
    spikes = dense(net.train().run(60, x), 60, 30)[:, None]
    snn.STDP(layer)(spikes, spikes)
    assert spikes.sum() > 50
    assert_close(links.weight, layer.weight[links.target, links.source])


def test_each_synapse_keeps_its_delay():
    links = snn.SparseConnections(4, [1, 0, 0], [3, 2, 1], delay=torch.tensor([1, 7, 3]))
    x = torch.zeros(10, 4)
    x[0, 0] = 1
    steps, neurons = SparseNetwork(snn.McCullochPitts(), links)(10, x)
    assert (steps.tolist(), neurons.tolist()) == ([0, 3, 4, 7], [0, 1, 3, 2])


def test_a_continued_run_equals_the_whole_and_leaves_its_state_alone():
    net = network(bounds="soft")
    whole, first = copy.deepcopy(net).run(50, 0.2), net.run(23, 0.2)
    kept = copy.deepcopy(first.state)
    second = net.run(27, 0.2, net.run(0, state=first.state).state)
    assert torch.equal(torch.cat([first.steps, second.steps]), whole.steps)
    assert_close((second.state, first.state), (whole.state, kept), rtol=0, atol=0)


def test_the_noise_is_standard_normal_and_independent():
    links = snn.SparseConnections(500, [], [])
    net = SparseNetwork(snn.LIF.from_decay(0.0, v_threshold=99.0), links, noise=2.0)
    v = net.run(400, record="v").traces["v"] / 2
    assert [v.mean(), v.std(), (v > 2).float().mean()] == pytest.approx([0, 1, 0.0228], abs=0.006)
    assert abs((v[1:] * v[:-1]).mean()) < 0.01
    assert abs((v[:, 1:] * v[:, :-1]).mean()) < 0.01
    # SplitMix64's first output for the seed 0.
    assert counter_random.random_bits(0, torch.tensor(1)) == 0xE220A8397B1DCDAF % 2**63


@given(size=st.integers(1, 60), share=st.floats(0, 1))
def test_random_targets_are_distinct(size, share):
    links = snn.SparseConnections.random(size, int(size * share))
    assert (links.starts.diff() == int(size * share)).all()
    assert len((links.source * size + links.target).unique()) == len(links.target)


def test_the_small_cortex_has_an_alpha_rhythm():
    counts = torch.bincount(Cortex().run(4000).steps, minlength=4000).float()
    power = torch.fft.rfft((counts - counts.mean()).view(4, 1000)).abs().square().mean(0)
    assert 7 <= power.argmax() <= 13


def test_the_large_cortex_fires_at_brian2s_rate_at_any_thread_count(threads, monkeypatch):
    monkeypatch.setattr(sparse_cpu_path, "_MIN_NEURONS_PER_THREAD", 2000)
    net, runs = Cortex(10_000, 100, 3.0), []
    for count in (1, 2):
        threads(count)
        runs.append(net(2000))
    assert_close(*runs, rtol=0, atol=0)
    assert len(runs[0][0]) / 10_000 / 2 == pytest.approx(5.3, rel=0.05)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Cortex(10**7), MemoryError, "would need 6,400,000.6 GB"),
        (lambda: snn.SparseConnections(3, [0], [3]), ValueError, "from 0 to 2"),
        (lambda: snn.SparseConnections(3, [0], [1], delay=0), ValueError, "from 1 to"),
        (lambda: network(snn.LIF(dt=0.1), bounds="soft"), ValueError, "pass it dt=0.1"),
        (lambda: snn.SparseConnections.random(3, 4), ValueError, "cannot exceed"),
        (lambda: network().run(5, torch.rand(4, 203)), ValueError, r"\[5, 203\]"),
        (lambda: network().run(5, record="v", neurons=[203]), ValueError, "from 0 to 202"),
    ],
)
def test_mistakes_are_named(build, error, message):
    with pytest.raises(error, match=message):
        build()
