"""Under float16 autocast, with CUDA's lists, everything gives nearly what it gives in float32."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.models import ConvSpikeNet, Cortex, PatchNetwork, Sheet, STDPNet
from tests import routes
from tests.zoo import WIDTH, every

pytestmark = [
    pytest.mark.usefixtures("cuda_autocast"),
    pytest.mark.filterwarnings("ignore:.*(Triton is not installed|no path made for a GPU)"),
]

LARGEST_FLOAT16 = 65_504


@pytest.fixture(params=["cpu", "cuda"])
def either_route(request, monkeypatch):
    if request.param == "cuda":
        routes.without_triton(monkeypatch)


def float16():
    return torch.autocast("cpu", torch.float16)


def with_and_without(job):
    """The job's results under float16 autocast and in float32, from the same random numbers."""
    with torch.random.fork_rng([]), float16():
        lowered = job()
    return lowered, job()


def gradients(loss, module):
    learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
    found = torch.autograd.grad(loss, learned, materialize_grads=True)
    return torch.cat([gradient.flatten() for gradient in found])


def relative_error(result, expected):
    return (result.float() - expected).abs().sum() / expected.abs().sum()


@every()
def test_a_module_behind_a_lowered_layer(case):
    linear = nn.Linear(WIDTH, WIDTH, bias=False)
    nn.init.eye_(linear.weight)
    net, x = snn.Sequential(linear, case.build()), case.input(12, 50).half().float()
    lowered, expected = with_and_without(lambda: net(x))
    assert relative_error(lowered, expected) < 0.02
    assert gradients(lowered.float().mean(), linear).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_filters_give_currents_beyond_float16(dtype, either_route):
    bank = snn.FilterBank(nn.Parameter(torch.full((1, 3, 3), 12_500.0)))
    with float16():
        current = bank(torch.ones(3, 3, dtype=dtype))
    assert current.item() == 9 * 12_500
    assert gradients(current.sum(), bank).tolist() == [1] * 9


def test_bfloat16_autocast_still_lowers_the_filters(either_route):
    with torch.autocast("cpu", torch.bfloat16):
        assert snn.FilterBank()(torch.ones(3, 3)).dtype == torch.bfloat16


@pytest.mark.parametrize(
    "build",
    [
        snn.DoubleExponential,
        lambda: snn.DecayCurrent(gain=50.0),
        lambda: snn.LeakyIntegrator(resistance=5.0),
        lambda: snn.Dropout(0.5),
        lambda: snn.LateralInhibition(snn.DoubleExponential(), 0.01),
        lambda: snn.Sequential(snn.DoubleExponential(), snn.LearnedDelay(50, 2.0)),
    ],
    ids=["double-exponential", "decay", "integrator", "dropout", "feedback", "learned-delay"],
)
def test_a_synapse_gives_currents_beyond_float16(build):
    synapse, x = build(), torch.full((12, 2, 50), 40_000.0)
    state = synapse.initial_state(x[0])
    expected = synapse.run(x, state).spikes
    assert expected.max() > LARGEST_FLOAT16
    with float16():
        assert_close(synapse.run(x.half(), state).spikes, expected)
        for x_t, expected_t in zip(x.half(), expected, strict=True):
            output, state = synapse.step(x_t, state)
            assert_close(output, expected_t, rtol=1e-4, atol=1e-4)


def test_spikes_stay_in_float16():
    with float16():
        assert snn.LIF()(torch.ones(3, 2).half()).dtype == torch.float16


def test_encoders_give_currents_beyond_float16():
    white = torch.ones(1, dtype=torch.float16)
    with float16():
        assert snn.ConstantEncoder(1e5)(white, 1).item() == 1e5
        assert snn.PixelEncoder(1000.0, 0.0)(white, 1).item() == 255_000


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["full", "raw", "decay"])
@pytest.mark.parametrize("learns", [True, False])
def test_the_conv_spike_network_is_unchanged(variant, learns, either_route, digits):
    filters = nn.Parameter(snn.FilterBank().weight)
    net = ConvSpikeNet(variant, image_size=10, filters=filters, dt=0.5, duration=20.0)
    net.output.weight.uniform_(0, 3000)
    net.requires_grad_(learns)
    lowered, expected = with_and_without(lambda: net.simulate(digits.pixels[:2, 9:19, 9:19]))
    assert expected.output.any()
    assert_close(lowered, expected)
    if learns:
        assert_close(*(gradients(run.output.sum(), net) for run in (lowered, expected)))


def test_fine_tuning_with_a_gradient_scaler_takes_its_first_step(digits):
    net = snn.load("learned").train()
    before = net.output.weight.detach().clone()
    optimiser, scaler = torch.optim.Adam(net.parameters(), lr=1.0), torch.amp.GradScaler("cpu")
    with float16():
        loss = snn.losses.count_loss(net(digits.pixels[:2]), (digits.labels[:2] + 1) % 10)
    scaler.scale(loss).backward()
    scaler.step(optimiser)
    assert not torch.equal(net.output.weight, before)


@pytest.mark.parametrize(
    "name", ["paper", "mnist", "decay", "learned", "stdp", "deep", "fashion", "speech", "ecg"]
)
def test_a_shipped_model_fires_nearly_the_same(name, digits):
    net, x = snn.load(name), digits.pixels[:4]
    if name == "speech":
        x = net.encoder(*snn.speech_sample()[:2])[:, None]
    elif name == "ecg":
        noise = torch.randn(200, 4, *net.shape, generator=torch.Generator().manual_seed(0))
        x = net.centre + net.spread * noise
    lowered, expected = with_and_without(lambda: net.simulate(x))
    for layer, counts in expected.counts.items():
        # A spike that rounding moves changes the next layers' input, but hardly their rates.
        assert relative_error(lowered.counts[layer].sum(), counts.sum()) < 0.05
    total = [sum(map(torch.sum, run.counts.values())) for run in (lowered, expected)]
    assert relative_error(*total) < 0.01
    if expected.output.requires_grad:
        assert gradients(lowered.output.float().mean(), net).isfinite().all()


@pytest.mark.parametrize("name", snn.losses.__all__)
def test_a_loss_counts_past_float16s_whole_numbers(name):
    spikes = (torch.rand(3000, 2, 3) < 0.9).float()
    labels = () if name == "rate_penalty" else ([0, 1],)
    loss = getattr(snn.losses, name)
    with float16():
        lowered = loss(spikes.half(), *labels)
    assert_close(lowered, loss(spikes, *labels))


@pytest.mark.parametrize("name", ["Count", "FirstSpike", "Potential", "Correlation"])
def test_a_readout_counts_past_float16s_whole_numbers(name):
    spikes = (torch.rand(3000, 2, 3) < 0.9).float()
    target = [torch.ones(3000)] if name == "Correlation" else []
    readout = getattr(snn, f"{name}Readout")(*target)
    with float16():
        lowered = readout(spikes.half())
    assert_close(lowered, readout(spikes))


@pytest.mark.parametrize("rule", [snn.STDP, snn.LongRule, snn.NormAD])
def test_a_rule_learns_the_same_weights(rule, either_route):
    layer = nn.Linear(WIDTH, WIDTH)
    trains = (torch.rand(3 if rule is snn.NormAD else 2, 20, 2, WIDTH) < 0.3).float()
    rule(expected := copy.deepcopy(layer))(*trains)
    with float16():
        rule(layer)(*trains.half())
    assert_close(layer.weight, expected.weight)


def test_the_stdp_network_learns_the_same(either_route, digits):
    def learn():
        net = STDPNet(20, duration=20.0, threshold=20.0)
        net.learn(digits.pixels[:4])
        net.name_neurons(digits.pixels[:4], digits.labels[:4])
        return net.state_dict()

    assert_close(*with_and_without(learn))


def test_what_has_no_layer_to_lower_is_unchanged(either_route):
    def job():
        patches = PatchNetwork((4, 4), [Sheet((2, 2), 1e5, weights=(0.2, 0.6))], input_gain=9000.0)
        patches.run(20, torch.rand(4, 4))
        return (
            patches.state_dict(),
            Cortex(40, 10).run(20).neurons,
            snn.hebbian_weights(torch.randn(3, 4) * 300),
            snn.SoundEncoder()(torch.randn(800) * 3e4, 8000),
        )

    assert_close(*with_and_without(job))


@pytest.mark.filterwarnings("ignore:.*steps")
def test_a_converted_network_gives_nearly_the_same():
    ann = nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(72, 5)
    ).append(nn.Softmax(1))
    images = torch.rand(32, 1, 8, 8)
    net, x = snn.convert(ann, images), images.expand(32, *images.shape)
    assert relative_error(*with_and_without(lambda: net(x).mean(0))) < 0.01


@pytest.mark.slow
def test_a_compiled_network_keeps_its_currents_too():
    net = snn.Sequential(snn.FilterBank(torch.full((1, 3, 3), 12_500.0)), snn.DecayCurrent())
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    with float16():
        assert compiled(torch.ones(2, 1, 3, 3).half())[0].item() == 9 * 12_500
