"""`run` and `step` of a class that overrides `forward`: as it declares, or else as is guessed."""

import types
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OPTIONS = {"resistance": 9.0}
TRACKER = types.SimpleNamespace(run=None)


@pytest.fixture
def x():
    return torch.linspace(0.5, 2, 72).view(6, 4, 3)


def stepped(layer, x):
    state, outputs = None, []
    for x_t in x:
        output, state = layer.step(x_t, state)
        outputs.append(output)
    return torch.stack(outputs)


def assert_run_and_step_give(layer, x, expected):
    first = layer.run(x[:2])
    assert_close(torch.cat([first.spikes, layer.run(x[2:], first.state).spikes]), expected)
    assert_close(stepped(layer, x), expected)


class FixedBatch(snn.LIF):
    """A trial call with any other batch size fails."""

    def forward(self, x):
        return super().forward(x) + x.reshape(-1, 4, 3)


class Potential(snn.LIF):
    def forward(self, x):
        return self.run(x, record="v").traces["v"]


class Counting(snn.LIF):
    def forward(self, x):
        return super().forward(x).sum(0)


def declaring(base, value):
    return type(base.__name__, (base,), {"forward_preserves_time_axis": value})


@pytest.mark.parametrize("base", [FixedBatch, Potential])
def test_a_forward_that_is_declared_a_sequence_is_always_called(base, x):
    layer = declaring(base, True)(**OPTIONS)
    expected = layer(x)
    assert not torch.equal(expected, snn.LIF(**OPTIONS)(x))
    for network in (layer, snn.Sequential(layer), snn.LateralInhibition(layer, 0.0)):
        assert_run_and_step_give(network, x, expected)


@pytest.mark.parametrize("base", [FixedBatch, Counting])
def test_a_forward_that_is_declared_otherwise_is_left_out_with_no_warning(base, x):
    layer = declaring(base, False)(**OPTIONS)
    for network in (layer, snn.Sequential(layer)):
        assert_run_and_step_give(network, x, snn.LIF(**OPTIONS)(x))


@pytest.mark.parametrize("declared", [True, False])
def test_a_declaration_spares_the_trial_call(declared, x):
    shapes = []

    class Logging(snn.LIF):
        forward_preserves_time_axis = declared

        def forward(self, x):
            shapes.append(x.shape)
            return super().forward(x)

    Logging().run(x)
    assert shapes == ([x.shape] if declared else [])


def test_a_declaration_is_inherited_only_together_with_its_forward():
    class Skip:
        forward_preserves_time_axis = True

        def forward(self, x):
            return super().forward(x) + x

    class Mixed(Skip, snn.LIF):
        pass

    class Same(Mixed):
        pass

    class Summing(Mixed):
        def forward(self, x):
            return super().forward(x).sum(0)

    declared = [cls.forward_preserves_time_axis for cls in (Mixed, Same, Summing)]
    assert declared == [True, True, None]


def test_a_forward_that_fails_on_made_up_input_is_tried_on_the_real_one(x):
    expected = FixedBatch(**OPTIONS)(x)
    assert_close(stepped(FixedBatch(**OPTIONS), x), expected)
    for network in (FixedBatch(**OPTIONS), snn.Sequential(FixedBatch(**OPTIONS))):
        assert_run_and_step_give(network, x, expected)


def test_a_failed_trial_is_reported_with_its_error_and_the_remedy(x):
    with pytest.warns(UserWarning, match="RuntimeError.*leave it out.*forward_preserves_time_axis"):
        FixedBatch().run(x[:1, :3])


class MentionsRun(snn.LIF):
    def forward(self, x):
        return super().forward(x) + (x if TRACKER.run is None else 0)


class RunsItsChild(snn.LIF):
    def __init__(self, **options):
        super().__init__(**options)
        self.synapse = snn.DoubleExponential()

    def forward(self, x):
        return self.synapse.run(super().forward(x)).spikes


class RunsInAHelper(snn.LIF):
    def forward(self, x):
        return self.potential(x)

    def potential(self, x):
        return self.run(x, record="v").traces["v"]


class SkipsByRun(snn.LIF):
    def forward(self, x):
        return self.run(x).spikes + x


@pytest.mark.parametrize("cls", [MentionsRun, RunsItsChild, RunsInAHelper, SkipsByRun])
def test_the_word_run_does_not_drop_a_forward(cls, x):
    layer = cls(**OPTIONS)
    assert_run_and_step_give(layer, x, layer(x))


class CountsByRun(snn.LIF):
    def forward(self, x):
        return super().run(x).spikes.sum(0)


@pytest.mark.parametrize("cls", [Potential, CountsByRun])
def test_a_forward_that_is_built_on_run_leaves_run_as_it_is(cls, x):
    with pytest.warns(UserWarning, match="leave it out"):
        assert_run_and_step_give(cls(**OPTIONS), x, snn.LIF(**OPTIONS)(x))


@pytest.mark.parametrize("cls", [Potential, MentionsRun, SkipsByRun])
def test_a_first_run_that_is_traced_gives_what_an_eager_one_gives(cls, x):
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = cls(**OPTIONS)

        def forward(self, x):
            return self.layer.run(x).spikes

    x = x[:2]
    torch.compiler.reset()
    with snn.backend("reference"):
        compiled = torch.compile(Network(), fullgraph=True, backend="eager")(x)
    exported = torch.export.export(Network(), (x,)).module()(x)
    with warnings.catch_warnings(action="ignore"):  # that Potential's `forward` is left out
        assert_close([compiled, exported], [Network()(x)] * 2)


def test_a_forward_that_works_along_time_warns_that_steps_will_differ(x):
    class Accumulating(snn.LIF):
        def forward(self, x):
            return super().forward(x) + x.cumsum(0)

    with pytest.warns(UserWarning, match="works along time"):
        Accumulating().step(x[0], None)
    with pytest.raises(ValueError, match="not a sequence"):
        declaring(Counting, True)().step(x[0], None)
