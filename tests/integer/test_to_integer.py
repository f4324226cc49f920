"""`to_integer` gives a module of integers that follows the original, and is an ordinary module."""

import io

import pytest
import safetensors.torch
import torch
from torch import nn

import snntorchlite as snn
from snntorchlite.integer.weights import IntegerWeights
from tests import zoo
from tests.integer.networks import recurrent_network


@pytest.fixture
def converted():
    net, x = recurrent_network(), torch.randn(30, 8, 5)
    return net, snn.to_integer(net, x), x


def relative_error(actual, expected):
    return ((actual - expected).abs().sum() / expected.abs().sum()).item()


@torch.no_grad()
def test_it_follows_the_original_with_integer_state_and_weights(converted):
    net, whole, x = converted
    output, state, traces = snn.run(whole, x, record=["lif", "lif.v"])
    assert relative_error(output, net(x)) < 0.15
    assert state.keys() == snn.run(net, x).state.keys()
    assert all(torch.equal(value, value.round()) for value in state.values())
    assert 2**12 < traces["lif.v"].abs().max() < 2**15
    assert traces["lif"].unique().tolist() == [0, 1]
    for layer in whole.modules():
        if isinstance(layer, IntegerWeights):
            assert set(layer.integer_weight().unique().tolist()) <= set(range(-128, 128))


def test_every_way_to_run_it_gives_the_same_bits(converted):
    _, whole, x = converted
    with snn.backend("fused"):
        expected = whole(x)
    with torch.no_grad():
        assert torch.equal(whole(x.double()), expected)
        assert torch.equal(whole(x[:, 2:3]), expected[:, 2:3])
        with snn.backend("reference"):
            assert torch.equal(whole(x), expected)
        with torch.autocast("cpu"):
            assert torch.equal(whole(x), expected)
        first = snn.run(whole, x[:11])
        assert torch.equal(snn.run(whole, x[11:], first.state).spikes, expected[11:])
        assert torch.equal(whole.step(x[11], first.state)[0], expected[11])
    assert torch.equal(whole.train()(x), expected)


@torch.no_grad()
def test_it_saves_and_loads_with_its_exponents(converted):
    net, whole, x = converted
    other = snn.to_integer(net, 40 * x)
    assert not torch.equal(other(x), whole(x))
    other.load_state_dict(safetensors.torch.load(safetensors.torch.save(whole.state_dict())))
    file = io.BytesIO()
    torch.save(whole, file)
    file.seek(0)
    for loaded in (other, torch.load(file, weights_only=False)):
        assert torch.equal(loaded(x), whole(x))


def test_its_gradient_is_near_the_originals():
    net = snn.Sequential(dense=nn.Linear(5, 40), lif=snn.LIF.from_decay(0.8, v_threshold=0.5))
    x = torch.randn(20, 8, 5)
    whole = snn.to_integer(net, x)
    for model in (net, whole):
        model(x).sum().backward()
    assert relative_error(whole.dense.layer.weight.grad, net.dense.weight.grad) < 0.05


def test_it_learns_a_task_with_two_bits():
    net, x = recurrent_network(), torch.randn(20, 32, 5)
    whole, labels = snn.to_integer(net, x, weight_bits=2), x[..., :3].mean(0).argmax(1)
    optimiser = torch.optim.Adam(whole.parameters(), 0.01)
    losses = []
    for _ in range(40):
        optimiser.zero_grad()
        losses.append(snn.losses.potential_loss(whole(x), labels, scale=10))
        losses[-1].backward()
        optimiser.step()
    assert min(losses[-10:]) < 0.6 * losses[0]
    assert set(whole.output.integer_weight().unique().tolist()) <= {-2, -1, 0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("state_bits", [8, 16, 24])
@pytest.mark.parametrize(
    "build",
    [
        lambda: snn.LIF.from_decay(0.995, v_threshold=100.0),
        lambda: snn.LIF(tau_mem=200.0, v_rest=-65.3, v_threshold=-50.0, resistance=100.0),
        lambda: snn.AdaptiveLIF.from_decay(0.9, tau_adapt=200.0),
        lambda: snn.SymplecticLIF(tau_mem=10.0, tau_adapt=100.0, a=20.0, b=30.0),
        lambda: snn.DoubleExponential(),
    ],
    ids=["decay", "physical", "adaptive", "symplectic", "synapse"],
)
@torch.no_grad()
def test_a_state_that_is_left_alone_returns_exactly_to_rest(build, state_bits):
    x = torch.randn(20, 50, 1) + 5 * torch.randn(50, 1)
    whole = snn.to_integer(snn.Sequential(build()), x, state_bits=state_bits)
    rest, disturbed = whole.initial_state(x[0]), snn.run(whole, x).state
    settled = snn.run(whole, torch.zeros(6000, 50, 1), disturbed).state
    assert not all(torch.equal(disturbed[name], rest[name]) for name in rest)
    assert all(torch.equal(settled[name], rest[name]) for name in rest)


@torch.no_grad()
def test_a_slow_decay_does_not_drift():
    x = torch.zeros(1000, 1, 2)
    x[0] = torch.tensor([1.0, -1.0])
    whole = snn.to_integer(snn.LeakyIntegrator.from_decay(0.999), x)
    expected = x[0] * 0.999 ** torch.arange(1000).view(-1, 1, 1)
    torch.testing.assert_close(whole(x), expected, rtol=0, atol=0.005)  # truncating errs by 0.02


@torch.no_grad()
def test_overflow_saturates_and_is_reported():
    net = snn.Sequential(total=snn.LeakyIntegrator.from_decay(1.0))
    x = torch.tensor([1.0, -1.0]).expand(400, 1, 2)
    whole = snn.to_integer(net, x[:10])
    total = snn.run(whole, x, record=["total.v"]).traces["total.v"]
    assert total[-1].tolist() == [[32767, -32767]]
    assert (total[..., 0].diff(dim=0) >= 0).all()
    report = snn.integer_report(net, whole, x)
    assert report.layers["total"].saturation == pytest.approx(1 - 32 / 400, abs=0.005)
    assert report.layers["to_integers"] == (0, 0)
    assert report.output_error > 0.5


def test_the_report_blames_the_weights_for_few_bits(converted):
    net, whole, x = converted
    fine = snn.integer_report(net, whole, x)
    coarse = snn.integer_report(net, snn.to_integer(net, x, weight_bits=3), x)
    for name in ("dense", "lif.connection", "output"):
        assert fine.layers[name].error < 0.01 < coarse.layers[name].error
    assert coarse.layers["integrator"].error < 0.001
    assert "lif.connection" in str(coarse)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*few bits are left")
@zoo.every(lambda case: case not in (zoo.CASES["perceptron"], zoo.CASES["hodgkin-huxley"]))
@torch.no_grad()
def test_every_module_of_the_library(case):
    net, x = case.build().eval(), case.input(40, 16)
    whole = snn.to_integer(net, x)
    assert relative_error(whole(x).mean(0), net(x).float().mean(0)) < 0.05


class Written(snn.Neuron):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def initial_state(self, x):
        return {"v": torch.ones_like(x)}

    def step(self, x, state):
        return self.function(state["v"]), {"v": state["v"] + x}


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (Written(torch.exp), r"layer odd \(Written\): it applies `exp`"),
        (Written(lambda v: 1 / v), "divides by a value that changes"),
        (Written(lambda v: v + torch.rand_like(v)), "random numbers"),
        (nn.Softmax(1), "softmax in odd"),
        (nn.LayerNorm(3), "layer_norm in odd"),
    ],
)
def test_an_operation_with_no_integer_form_is_named(layer, message):
    with pytest.raises(ValueError, match=f"^cannot make integers of .*{message}"):
        snn.to_integer(snn.Sequential(lif=snn.LIF(), odd=layer), torch.rand(5, 2, 3))


def test_a_converted_softmax_is_named():
    x = torch.rand(8, 3)
    net = snn.convert(
        nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 4), nn.LogSoftmax(1)), x
    )
    with pytest.raises(ValueError, match="remove the ANN's final softmax"):
        snn.to_integer(net, x.expand(5, 8, 3))


def test_a_huge_constant_that_takes_the_bits_gets_a_warning():
    net = snn.Sequential(odd=Written(lambda v: v.clamp(max=1e12)))
    with pytest.warns(UserWarning, match="few bits are left for the usual ones: odd;"):
        snn.to_integer(net, torch.rand(5, 2, 3))


@pytest.mark.filterwarnings("error:a few samples")
def test_a_glitch_in_one_sample_gets_a_warning_whose_remedies_work():
    net, x = snn.Sequential(filter=snn.LeakyIntegrator.from_decay(0.5)), torch.randn(20, 8, 3)
    x[5, 0, 0] = 5000
    with pytest.warns(UserWarning, match="a few samples.*: filter; leave those samples out"):
        snn.to_integer(net, x)
    usual = x[:, 1:]
    for whole in (snn.to_integer(net, usual), snn.to_integer(net, x, state_bits=24)):
        assert relative_error(whole(usual), net(usual)) < 0.002


def test_channels_in_different_units_get_a_warning():
    dense, units = nn.Linear(4, 16), torch.tensor([1000.0, 1, 1, 1])
    x = torch.randn(20, 8, 4) * units
    dense.weight.data /= units
    with pytest.warns(UserWarning, match="dense; standardise each input channel"):
        snn.to_integer(snn.Sequential(dense=dense), x)


@pytest.mark.slow
def test_under_torch_compile_its_neurons_stay_fused():
    x = torch.randn(30, 4, 5)
    whole = snn.to_integer(snn.Sequential(nn.Linear(5, 8), snn.LIF.from_decay(0.9)), x)
    assert torch.equal(torch.compile(whole, backend="aot_eager")(x), whole(x))


@pytest.mark.parametrize("name", ["lif.v", "integrator.v"])
@torch.no_grad()
def test_the_originals_state_is_refused(converted, name):
    net, whole, x = converted
    state = snn.run(whole, x).state | {name: snn.run(net, x).state[name]}
    with pytest.raises(ValueError, match="'v' has fractions"):
        snn.run(whole, x, state)


def test_mistakes(converted):
    net, whole, x = converted
    with pytest.raises(ValueError, match="unknown weight_bits 9"):
        snn.to_integer(net, x, weight_bits=9)
    with pytest.raises(ValueError, match="in integers already"):
        snn.to_integer(whole, x)
    with pytest.raises(ValueError, match="the original network first"):
        snn.integer_report(whole, net, x)
    with pytest.raises(ValueError, match="NIR has no integer arithmetic"):
        snn.nir.to_nir(whole, [5])
    with pytest.warns(UserWarning, match="never fired on the samples.*: lif;"):
        snn.to_integer(snn.Sequential(lif=snn.LIF()), torch.zeros(5, 2, 3))
