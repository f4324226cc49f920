"""A neuron that declares `step_is_pure` is not traced again, and never runs a stale kernel."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


class Leaky(snn.Neuron):
    step_is_pure = True
    gain = 1.0

    def __init__(self):
        super().__init__()
        self.subtracts = True
        self.decay = torch.tensor(0.5)
        self.register_buffer("threshold", torch.tensor(1.0))
        self.traces = Counter()

    def initial_state(self, x):
        return {"v": torch.zeros_like(x)}

    def step(self, x, state):
        self.traces.add()
        v = self.decay * state["v"] + self.gain * x
        spike = self.spike(v - self.threshold)
        return spike, {"v": v - spike if self.subtracts else v * (1 - spike)}


class Counter(int):
    """Counts the calls of `step` where the cache does not look."""

    calls = 0

    def add(self):
        self.calls += 1


WRAPPERS = {
    "alone": lambda neuron: neuron,
    "inhibited": lambda n: snn.LateralInhibition(n, -1 / 64),
}


def eighths(*shape):
    """Sums of these are exact, so no potential is within rounding of the threshold."""
    return (torch.randint(12, shape) / 8).requires_grad_()


def assert_matches_reference(layer, x):
    results = []
    for backend in ("fused", "reference"):
        torch.manual_seed(1)
        with snn.backend(backend):
            output = layer(x)
        results.append((output, torch.autograd.grad(output.sum(), [x, *layer.parameters()])))
    assert_close(*results, rtol=1e-4, atol=1e-4)
    with torch.no_grad():  # this keeps more from call to call
        torch.manual_seed(1)
        assert_close(layer(x), output)


def steps_traced_in_a_second_call(layer, neuron):
    layer(eighths(5, 2, 8))
    before = neuron.traces.calls
    layer(eighths(9, 2, 8))
    return neuron.traces.calls - before


def test_only_the_class_that_declares_it_is_cached():
    class Inheriting(Leaky):
        pass

    pure, inheriting = Leaky(), Inheriting()
    assert steps_traced_in_a_second_call(pure, pure) == 0
    assert not inheriting.step_is_pure
    assert steps_traced_in_a_second_call(inheriting, inheriting) == 1


@pytest.mark.slow
@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=list(WRAPPERS))
def test_every_change_to_a_users_neuron_is_followed(wrap, monkeypatch):
    neuron, x, gains = Leaky(), eighths(6, 2, 8), [1.0]
    layer = wrap(neuron)
    for change in (
        lambda: None,
        lambda: neuron.decay.fill_(0.25),
        lambda: neuron.threshold.data.fill_(0.75),
        lambda: setattr(neuron, "subtracts", False),
        lambda: setattr(neuron, "subtracts", True),
        lambda: monkeypatch.setattr(Leaky, "gain", torch.tensor(2.0)),
        lambda: Leaky.gain.fill_(0.5),
        monkeypatch.undo,
        lambda: setattr(neuron, "spike", lambda v: snn.Neuron.spike(neuron, v - gains[0] + 1)),
        lambda: gains.insert(0, 0.5),
        lambda: delattr(neuron, "spike"),
        lambda: setattr(neuron, "decay", nn.Parameter(torch.tensor(0.5))),
        lambda: neuron.decay.data.fill_(0.75),
        lambda: setattr(neuron, "decay", nn.Parameter(torch.randint(1, 4, (8,)) / 4)),
        lambda: neuron.decay.detach().numpy().fill(0.25),
        lambda: setattr(neuron, "threshold", torch.full((8,), 0.5)),
        lambda: neuron.threshold.data[:4].fill_(2),
    ):
        change()
        assert_matches_reference(layer, x)


@pytest.mark.parametrize("start", [torch.clone, lambda x: torch.randint_like(x, 4) / 4])
def test_an_initial_state_is_made_anew_for_each_call(start):
    class Starting(Leaky):
        step_is_pure = True

        def initial_state(self, x):
            return {"v": start(x)}

    neuron = Starting()
    for _ in range(3):
        assert_matches_reference(neuron, eighths(4, 2, 8))
    assert not torch.equal(neuron(x := eighths(1, 50, 8)), Leaky()(x))
    assert steps_traced_in_a_second_call(neuron, neuron) == 0


def test_a_learned_parameter_needs_no_new_trace():
    neuron = Leaky()
    neuron.decay = nn.Parameter(torch.tensor(0.5))
    assert steps_traced_in_a_second_call(neuron, neuron) == 0
    before = neuron.traces.calls
    neuron.decay.data.fill_(0.25)
    neuron(eighths(3, 2, 8)).sum().backward()
    assert neuron.traces.calls == before
    assert neuron.decay.grad != 0


def test_tied_parameters_may_be_untied():
    neuron, x = Leaky(), eighths(4, 2, 8)
    neuron.decay = neuron.threshold = nn.Parameter(torch.tensor(0.5))
    assert_matches_reference(neuron, x)
    neuron.threshold = nn.Parameter(torch.tensor(2.0))
    assert_matches_reference(neuron, x)


def test_a_step_that_reads_a_learned_value_follows_it():
    class Reading(Leaky):
        step_is_pure = True

        def step(self, x, state):
            return super().step(x * (2 if self.decay.item() > 0.3 else 1), state)

    neuron = Reading()
    neuron.decay = nn.Parameter(torch.tensor(0.5))
    for value in (0.5, 0.25):
        neuron.decay.data.fill_(value)
        assert_matches_reference(neuron, eighths(4, 2, 8))


def test_a_number_that_becomes_an_equal_tensor_gets_its_gradient():
    neuron, x, raw = Leaky(), eighths(4, 2, 8), torch.zeros((), requires_grad=True)
    neuron.decay = 0.5
    neuron(x)
    for _ in range(2):
        neuron.decay = raw.sigmoid()
        assert torch.autograd.grad(neuron(x).sum(), raw)[0] != 0


@pytest.mark.parametrize("name", ["tau_mem", "v_rest", "v_threshold"])
def test_a_learned_parameter_of_a_built_in_neuron_is_followed_and_clamped(name):
    lif = snn.LIF(2.0, method="euler")
    setattr(lif, name, nn.Parameter(torch.tensor(2.0)))
    for value in (2.0, 4.0, -1.0):
        getattr(lif, name).data.fill_(value)
        assert_matches_reference(lif, eighths(6, 2, 8) * 4)


def test_the_mode_is_followed():
    class Muted(Leaky):
        step_is_pure = True

        def step(self, x, state):
            return super().step(x * torch.tensor(float(self.training)), state)

    neuron, x = Muted(), torch.ones(3, 2, 8)
    assert [neuron.train(mode)(x).any().item() for mode in (True, False, True)] == [1, 0, 1]


def test_the_cache_does_not_keep_a_neuron_alive():
    neuron = Leaky()
    neuron.register_forward_hook(lambda *_, module=neuron: None)
    neuron(eighths(3, 2, 8))
    reference = weakref.ref(neuron)
    del neuron
    gc.collect()
    assert reference() is None
