"""Eligibility traces in the networks that users write, and the networks that are refused."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import snntorchlite as snn
from tests import zoo
from tests.eligibility.chunks import assert_online_is_exact, backpropagated, gradients_of, online

pytestmark = pytest.mark.usefixtures("float64")


def lif():
    return snn.LIF.from_decay(0.9, v_threshold=0.5)


def one_layer(neuron=None, linear=None):
    return snn.Sequential(linear or nn.Linear(3, 5), neuron or lif(), nn.Linear(5, 2))


class Own(nn.Module):
    """A user's own module, whose `forward` is the given function."""

    def __init__(self, forward, **layers):
        super().__init__()
        self.function = forward
        defaults = {"a": nn.Linear(3, 5), "b": nn.Linear(3, 5), "lif": lif(), "other": lif()}
        for name, layer in (defaults | layers).items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.function(self, x)


class Noisy(zoo.QIF):
    def step(self, x, state):
        return super().step(8 * x + torch.randn_like(x), state)


class StartsAtInput(zoo.QIF):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def initial_state(self, x):
        return {"v": self.factor * x}


def branching(net, x):
    current = net.a(x)
    for _ in range(40):  # there are 2⁴⁰ paths
        current = current + 0.01 * current.tanh()
    return net.lif(current)


def with_layers(*layers):
    return snn.Sequential(nn.Linear(3, 5), *[m.requires_grad_(False).eval() for m in layers], lif())


def adds_in_place(net, x):
    current = net.a(x)
    current += net.b(x)
    return net.lif(current)


def hooked():
    linear = nn.Linear(3, 5)
    linear.register_forward_hook(lambda module, args, output: 2 * output)
    return linear


def frozen_weight():
    linear = nn.Linear(3, 5)
    linear.weight.requires_grad_(False)
    return linear


EXACT = {
    "scaled sum": lambda: Own(lambda net, x: net.lif(2 * net.a(x) - net.b(x).tanh() + 0.1)),
    "gated": lambda: Own(lambda net, x: net.lif(net.a(x) * net.b(x).sigmoid())),
    "branching": lambda: Own(branching),
    "frozen batch norm": lambda: with_layers(nn.BatchNorm1d(5, eps=0.5)),
    "activations": lambda: with_layers(
        nn.Mish(), nn.CELU(), nn.PReLU(), nn.Hardswish(), nn.GELU(), nn.SELU(), nn.Softshrink(0.01)
    ),
    "zeros from the input": lambda: one_layer(StartsAtInput(0)),
    "in place": lambda: Own(adds_in_place),
    "one output used twice": lambda: Own(lambda net, x: net.lif((u := net.a(x)) + u.relu())),
    "one layer called twice": lambda: Own(lambda net, x: net.lif(net.a(x) + net.a(x * x))),
    "two populations": lambda: Own(
        lambda net, x: torch.cat([net.lif(net.a(x)), net.other(net.b(x))], -1)
    ),
    "one neuron called twice": lambda: Own(lambda net, x: net.lif(net.a(x)) + net.lif(net.b(x))),
    "reshaped": lambda: Own(lambda net, x: net.lif(net.a(x).view(len(x), -1, 1, 5))),
    "Linear on more axes": lambda: Own(
        lambda net, x: net.lif(net.a(torch.stack([x, -x], 2)).flatten(2))
    ),
    "nested run": lambda: Own(lambda net, x: net.a.run(x, record=["1.v"])[0], a=one_layer()),
    "torch's Sequential": lambda: nn.Sequential(nn.Linear(3, 5), lif()),
    "delay first": lambda: snn.Sequential(snn.Delay(2.0), *one_layer()),
    "frozen encoder": lambda: snn.Sequential(
        nn.Linear(3, 3).requires_grad_(False), nn.ReLU(), *one_layer()
    ),
    "pruned": lambda: one_layer(linear=prune.random_unstructured(nn.Linear(3, 5), "weight", 0.4)),
    "weight norm": lambda: one_layer(linear=parametrizations.weight_norm(nn.Linear(3, 5))),
    "hook": lambda: one_layer(linear=hooked()),
    "bias alone": lambda: one_layer(linear=frozen_weight()),
    "EventLinear": lambda: one_layer(linear=snn.EventLinear(3, 5)),
    "noise": lambda: one_layer(Noisy()),
    "learned LIF": lambda: one_layer(
        snn.LIF(zoo.learned(3.0), 4.0, v_rest=zoo.learned(0.2), v_reset=0.0, refractory=2.0)
    ),
    "neurons alone": lambda: snn.LIF.from_decay(zoo.learned(0.5, 0.7, 0.9)),
}


@pytest.mark.parametrize("build", EXACT.values(), ids=EXACT)
def test_one_layer_gets_the_exact_gradient(build):
    with snn.backend("reference"):
        assert_online_is_exact(build(), 2 * torch.randn(12, 2, 3), [1, 4, 7])


def test_an_empty_chunk_keeps_the_traces():
    assert_online_is_exact(one_layer(), 2 * torch.randn(12, 2, 3), [0, 5, 0, 7])


@pytest.mark.parametrize(
    "name", ["lif", "cuba", "adaptive", "symplectic", "izhikevich", "in-place"]
)
def test_the_built_in_neurons(name):
    case = zoo.CASES[name]
    with snn.backend("reference"):
        assert_online_is_exact(one_layer(case.build()), case.scale * torch.randn(20, 2, 3), 6)


@pytest.mark.slow
@pytest.mark.parametrize("route", [None, pytest.param("interpreted", marks=pytest.mark.triton)])
def test_the_kernels_give_what_the_tape_gives(route, request):
    launches = route and request.getfixturevalue(route)
    recurrent = snn.Recurrent(snn.LIF.from_decay(zoo.learned(0.9)), nn.Linear(5, 5))
    model, x = one_layer(recurrent).append(snn.LeakyIntegrator()), 2 * torch.randn(12, 2, 3)
    with snn.backend("reference"):
        expected = online(model, x, 5, model(x))
    with snn.backend("fused"):
        torch.testing.assert_close(online(model, x, 5, expected[0]), expected)
    assert launches is None or launches


def test_learned_inhibition_treats_the_other_spikes_as_constants():
    weight = zoo.learned(-0.1)
    model, x = one_layer(snn.LateralInhibition(lif(), weight))[:2], 2 * torch.randn(9, 2, 3)
    state, spike, loss = None, torch.zeros(2, 5), 0
    for current in model[0](x):
        others = (spike.sum(-1, keepdim=True) - spike).detach()
        spike, state = model[1].neuron.step(current + weight * others, state)
        loss = loss + spike.sum()
    loss.backward()
    expected, state = gradients_of(model), None
    with snn.backend("reference"):
        for chunk in x.split(1):
            spikes, state, _ = snn.run(model, chunk, snn.detach(state), eligibility=True)
            spikes.sum().backward()
    torch.testing.assert_close(gradients_of(model), expected)


def test_a_path_through_a_layers_output_ends_at_the_chunk():
    """The first layer's weights reach the second's state through a shortcut, and by spikes."""

    def forward(net, x):
        current = net.a(x)
        return net.other(current + net.b(net.lif(current)))

    model, x = Own(forward, b=nn.Linear(5, 5)), 2 * torch.randn(8, 2, 3)
    with snn.backend("reference"):
        _, state, _ = snn.run(model, x[:5], eligibility=True)
        snn.run(model, x[5:], state, eligibility=True).spikes.sum().backward()
        found = gradients_of(model)
        current = model.a(x)
        spikes = model.lif(current)
        spikes = torch.cat([spikes[:5].detach(), spikes[5:]])
        model.other(current + model.b(spikes))[5:].sum().backward()
    torch.testing.assert_close(found, gradients_of(model))


def test_chunks_without_a_loss_may_run_under_no_grad():
    model, x = one_layer(), 2 * torch.randn(9, 2, 3)
    model(x)[-1].sum().backward()
    expected = gradients_of(model)
    with torch.no_grad():
        output, state, _ = snn.run(model, x[:6], eligibility=True)
    assert not any(tensor.requires_grad for tensor in (output, *state.values()))
    snn.run(model, x[6:], state, eligibility=True).spikes[-1].sum().backward()
    torch.testing.assert_close(gradients_of(model), expected)


def test_recording_changes_no_gradient():
    model = one_layer(snn.Recurrent(lif(), nn.Linear(5, 5)))
    x = 2 * torch.randn(9, 2, 3)
    with snn.backend("reference"):
        expected = online(model, x, 4, model(x))
        found = online(model, x, 4, model(x), record=["0", "1.v", "1.neuron", "1.connection"])
    torch.testing.assert_close(found, expected)


def test_the_state_names_each_trace_and_keeps_its_size():
    model, state = one_layer(), None
    for _ in range(3):
        state = snn.run(model, torch.rand(4, 2, 3), state, eligibility=True).state
        shapes = {name: list(value.shape) for name, value in state.items()}
        assert shapes == {
            "1.v": [2, 5],
            "d(1.v)/d(0.weight)": [2, 5, 3],
            "d(1.v)/d(0.bias)": [2, 5, 1],
        }


def test_a_run_without_eligibility_drops_the_traces():
    model, x = one_layer(), torch.rand(4, 2, 3)
    state = snn.detach(snn.run(model, x, eligibility=True).state)
    with torch.no_grad():
        assert list(snn.run(model, x, state).state) == ["1.v"]
    with pytest.warns(UserWarning, match="drops the eligibility traces"):
        snn.run(model, x, state)


def test_traces_stay_in_float32_under_autocast():
    model, x = one_layer(snn.LeakyIntegrator()).float(), torch.randn(12, 2, 3).float()
    output, expected = backpropagated(model, x)
    with torch.autocast("cpu"):
        state = snn.run(model, x, eligibility=True).state
        _, found = online(model, x, 4, output)
    assert {value.dtype for value in state.values()} == {torch.float32}
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0.05)


def steps_by_hand(net, x):
    state, spikes = None, []
    for current in net.a(x):
        spike, state = net.lif.step(current, state)
        spikes.append(spike)
    return torch.stack(spikes)


def resumes_itself(net, x):
    first = net.lif.run(net.a(x))
    return net.lif.run(net.a(x), first.state).spikes


REFUSED = {
    r"layer 2 \(LIF\).*1.weight.*Convolution": lambda: snn.Sequential(
        nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 2, 1), lif()
    ),
    r"layer 2 \(LIF\).*BatchNorm": lambda: snn.Sequential(
        nn.Linear(3, 5), nn.BatchNorm1d(5), lif()
    ),
    r"0.weight reaches it only through the layer 1": lambda: snn.Sequential(
        nn.Linear(3, 3), *one_layer()
    ),
    r"layer 1 \(Delay\).*'1.pending' depends on 0.weight": lambda: snn.Sequential(
        nn.Linear(3, 5), snn.Delay(2.0), lif()
    ),
    r"0.delay reaches it only through": lambda: snn.Sequential(
        snn.LearnedDelay(3, 2.0), *one_layer()
    ),
    r"layer a \(GRU\)": lambda: Own(lambda net, x: net.lif(net.a(x)[0]), a=nn.GRU(3, 5)),
    r"layer lif \(LIF\).*not run as a fused kernel": lambda: Own(steps_by_hand),
    r"layer lif \(LIF\).*forward passes it a state": lambda: Own(resumes_itself),
    r"a.weight reaches it through the operation Flip": lambda: Own(
        lambda net, x: net.lif(net.a(x).flip(0))
    ),
    r"0.weight reaches it through an operation in place": lambda: with_layers(nn.ReLU(True)),
    r"layer 1 \(StartsAtInput\).*initial state depends": lambda: one_layer(StartsAtInput(1)),
    r"1.neuron.lif \(LIF\).*step by step": lambda: one_layer(
        snn.Recurrent(Own(lambda net, x: net.lif(net.a(x)), a=nn.Linear(5, 5)), nn.Identity()),
        nn.Linear(3, 5).requires_grad_(False),
    ),
    r"output of a is repeated": lambda: Own(lambda net, x: net.lif(net.a(x[0]) + 0 * x[..., :1])),
    r"gain reaches it\.": lambda: Own(
        lambda net, x: net.lif(net.a(x) * net.gain), gain=zoo.learned(1.0)
    ),
    r"layer 1 \(Recurrent\).*fused kernel": lambda: one_layer(
        snn.Recurrent(lif(), nn.Sequential(nn.Linear(5, 5), nn.Tanh()))
    ),
}


@pytest.mark.parametrize(("message", "build"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_network_that_cannot_be_served_is_refused_by_name(message, build):
    with snn.backend("reference"), pytest.raises(ValueError, match=message):
        snn.run(build(), torch.rand(4, 2, 3), eligibility=True)


def test_a_layer_outside_the_model_needs_neurons_after_it():
    x, encoder = torch.rand(4, 2, 3), nn.Linear(3, 3)
    with pytest.raises(ValueError, match="from outside the model"):
        snn.run(one_layer(), encoder(x), eligibility=True)
    spikes = snn.run(snn.Sequential(encoder, lif()), x, eligibility=True).spikes
    assert "d(1.v)/d(0.weight)" in snn.run(one_layer(), spikes, eligibility=True).state


def test_a_frozen_layer_loses_its_traces_and_other_samples_traces_are_refused():
    model, x = one_layer(), torch.rand(4, 2, 3)
    state = snn.run(model, x, eligibility=True).state
    with pytest.raises(ValueError, match="select the same samples"):
        snn.run(model, x[:, :1], state | {"1.v": state["1.v"][:1]}, eligibility=True)
    assert list(snn.run(model.requires_grad_(False), x, state, eligibility=True).state) == ["1.v"]


@pytest.mark.slow
def test_compiled_code_may_call_it():
    model, x = one_layer(), torch.rand(4, 2, 3)
    expected = snn.run(model, x, eligibility=True)
    found = torch.compile(snn.run, backend="eager")(model, x, eligibility=True)
    torch.compiler.reset()
    torch.testing.assert_close(found, expected)


def test_inference_mode_is_refused():
    with torch.inference_mode(), pytest.raises(RuntimeError, match="use no_grad"):
        snn.run(one_layer(), torch.rand(4, 2, 3), eligibility=True)
