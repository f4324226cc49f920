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


def test_the_mode_is_followed():
    class Muted(Leaky):
        step_is_pure = True

        def step(self, x, state):
            return super().step(x * torch.tensor(float(self.training)), state)

    neuron, x = Muted(), torch.ones(3, 2, 8)
    assert [neuron.train(mode)(x).any().item() for mode in (True, False, True)] == [1, 0, 1]


def test_the_cache_does_not_keep_a_neuron_alive():
    neuron = Leaky()
    neuron(eighths(3, 2, 8))
    reference = weakref.ref(neuron)
    del neuron
    gc.collect()
    assert reference() is None
