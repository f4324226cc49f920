"""Learned constants act as fixed ones do, and no setting is ignored or changed without a word."""

import copy
import io
import pickle
import warnings

import hypothesis
import pytest
import safetensors.torch
import torch
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import snntorchlite as snn
from snntorchlite._checks import Range
from tests.promises.released import OTHERS
from tests.zoo import CASES, every, learned


def with_learned_constants(module):
    for part in module.modules():
        for name in getattr(part, "_constants", ()):
            if name in part._buffers and name not in ("refractory", "delay"):
                setattr(part, name, nn.Parameter(getattr(part, name)))
    return module


def stored_modules():
    builds = {name: case.build for name, case in CASES.items()}
    builds |= {name: build for name, (build, _) in OTHERS.items()}
    builds = {name: build for name, build in builds.items() if name not in NOT_MODULES}
    return pytest.mark.parametrize("build", builds.values(), ids=list(builds))


NOT_MODULES = {"sheet", "output", "decision", "recording", "response", "activity", "carried_state"}


@stored_modules()
def test_it_prints_alike_when_learned(build):
    module = build()
    assert repr(module) == repr(with_learned_constants(module))


@pytest.mark.slow
@every()
def test_checkpointing_works_on_the_first_call(case):
    module, x = with_learned_constants(case.build()), case.input(4, 2).requires_grad_()
    gradients = torch.autograd.grad(checkpoint(module, x, use_reentrant=False).sum(), x)
    assert_close(gradients, torch.autograd.grad(module(x).sum(), x))


@pytest.mark.slow
def test_onnx_export_with_learned_constants():
    pytest.importorskip("onnxscript")
    neuron = snn.LIF.from_decay(learned(0.9), v_threshold=learned(0.4))
    net = snn.Sequential(nn.Linear(4, 4), snn.Residual(neuron), snn.Dropout()).eval()
    x = torch.rand(3, 2, 4) * 3
    example = torch.rand(2, 4).expand_as(x)
    (output,) = torch.onnx.export(net, (example,), dynamo=True, verbose=False)(x)
    assert_close(output, net(x))


def replicated(module):
    """What DataParallel does for each GPU: it copies the tensors, and then the module."""
    tensors = {
        name: t.clone() for name, t in (*module._parameters.items(), *module._buffers.items())
    }
    replica = module._replicate_for_data_parallel()
    for name, tensor in tensors.items():
        setattr(replica, name, tensor)
    return replica


def compiled(module):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend="aot_eager")


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda module: module, compiled, replicated])
@pytest.mark.parametrize(
    ("build", "start", "pushed", "bound"),
    [
        (snn.LIF.from_decay, 0.9, 7.0, 1.0),
        (lambda p: snn.LIF(v_threshold=p, v_reset=torch.linspace(-1, 0.25, 3)), 1.0, -3.0, 0.25),
        (lambda p: snn.LIF(v_reset=p, reset="subtract"), 0.0, 3.0, 1.0),
        (lambda p: snn.Izhikevich(c=p), -65.0, 90.0, 30.0),
        (lambda p: snn.DoubleExponential(p, 2.0), 5.0, 1.5, 2.0),
        (lambda p: snn.IntegerLIF(p, 1), 1.0, -4.0, 0.0),
    ],
)
def test_a_learned_value_is_put_back_on_its_bound(build, start, pushed, bound, wrap):
    parameter, x = learned(start), torch.rand(2, 2, 3) * 9
    module = build(parameter)
    parameter.data.fill_(pushed)
    wrapped = wrap(module)
    output = wrapped(x) + wrapped(x)
    output.sum().backward()
    assert parameter.item() == bound
    assert parameter.grad is not None
    assert_close(output, 2 * module(x))


def test_a_conductance_stays_positive_and_a_start_out_of_order_is_refused():
    axon = snn.HodgkinHuxley(g_k=(g := learned(36.0)))
    g.data.fill_(-1)
    assert axon.g_k == 0
    with pytest.raises(ValueError, match="above the threshold"):
        snn.LIF(v_reset=2.0, v_threshold=learned(1.0))


def test_a_threshold_that_the_first_release_saved_below_the_reset_stays():
    lif, x = snn.LIF(v_threshold=learned(1.0)), torch.full((3, 1), -0.1)
    with pytest.warns(UserWarning, match="kept as it is"):
        lif.load_state_dict(lif.state_dict() | {"v_threshold": torch.tensor(-0.5)})
    unpickled = object.__new__(snn.LIF)
    with pytest.warns(UserWarning, match="kept as it is"):
        unpickled.__setstate__({k: v for k, v in vars(lif).items() if k != "_unbounded"})
    assert all(module(x).all() for module in (lif, unpickled, pickle.loads(pickle.dumps(lif))))
    with pytest.raises(ValueError, match="above the threshold"):
        snn.nir.to_nir(lif, [1])


@stored_modules()
@pytest.mark.parametrize("count", [7, 10])
@pytest.mark.filterwarnings("error")
def test_the_mean_of_equal_state_dicts_is_the_same_module(build, count):
    module = build()
    before, text = copy.deepcopy(module.state_dict()), repr(module)
    module.load_state_dict({k: sum(v / count for _ in range(count)) for k, v in before.items()})
    assert repr(module) == text
    for name, value in module.state_dict().items():
        is_exact = value.dtype != torch.float32 or isinstance(module, snn.IntegerLIF)
        assert_close(value, before[name], rtol=0 if is_exact else 1e-5, atol=0)


def test_a_cast_keeps_dt_and_a_mean_of_two_choices_is_refused():
    lif = snn.LIF(dt=0.1)
    lif.load_state_dict({name: value.half() for name, value in lif.state_dict().items()})
    assert lif.dt == 0.1
    with pytest.raises(ValueError, match="same settings"):
        lif.load_state_dict(lif.state_dict() | {"_reset": torch.tensor(0.5)})


MEMBRANES = [snn.LIF, snn.CubaLIF, snn.AdaptiveLIF, snn.LeakyIntegrator]


@pytest.mark.parametrize("kind", MEMBRANES)
def test_what_a_decay_replaces_cannot_be_set_in_silence(kind):
    neuron = kind.from_decay(0.9)
    for name in ("tau_mem", "resistance"):
        with pytest.raises(AttributeError, match="set `decay`"):
            setattr(neuron, name, 2.0)
    with pytest.warns(UserWarning, match="v_rest has no part"):
        neuron.v_rest = -1.0


@pytest.mark.parametrize("kind", [*MEMBRANES, snn.Izhikevich, snn.HodgkinHuxley, snn.IntegerLIF])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("beta", "from_decay"), ("learn_beta", "nn.Parameter"), ("threshold", "v_threshold")],
)
def test_a_peers_name_is_answered_with_ours(kind, theirs, ours):
    with pytest.raises(TypeError, match=ours):
        kind(**{theirs: 0.9})
    with pytest.warns(UserWarning, match=ours):
        setattr(kind(), theirs, 0.9)


def test_other_names_and_values_that_would_do_nothing():
    with pytest.raises(TypeError, match="`decay`"):
        snn.LIF.from_decay(beta=0.9)
    with pytest.raises(ValueError, match="LeakyIntegrator"):
        snn.LIF(reset="none")
    with pytest.warns(UserWarning, match="did you mean `v_threshold`"):
        snn.LIF().v_treshold = 2.0
    with pytest.warns(UserWarning, match="`threshold`"):
        snn.McCullochPitts().v_threshold = 2.0
    with pytest.warns(UserWarning, match="not learned"):
        snn.LIF(refractory=learned(2.0))
    with pytest.raises(TypeError, match="leak_spread"):
        snn.IntegerLIF().leak = (1, 3)
    with pytest.raises(ValueError, match="unknown method"):
        snn.CubaLIF().method = "heun"


@pytest.mark.filterwarnings("error")
def test_a_subclass_may_use_those_names():
    class Own(snn.LIF):
        def __init__(self, beta=0.5, **options):
            super().__init__(**options)
            self.beta = beta

    assert Own.from_decay(0.9, beta=0.3).beta == 0.3


@pytest.mark.parametrize(
    "build",
    [*MEMBRANES, snn.DecayCurrent, lambda tau, **o: snn.STDP(nn.Linear(1, 1), tau_plus=tau, **o)],
)
def test_a_decay_in_the_place_of_a_time_constant_warns(build):
    with pytest.warns(UserWarning, match="from_decay"):
        build(0.9)
    with warnings.catch_warnings(action="error"):
        build(0.9, dt=0.01)


def number_settings(module):
    for part in module.modules():
        for name, allowed in getattr(part, "_settings", {}).items():
            if isinstance(allowed, Range):
                yield part, name


@stored_modules()
def test_a_new_value_of_a_setting_changes_no_key_shape_or_dtype(build):
    def layout():
        return [(key, value.shape, value.dtype) for key, value in module.state_dict().items()]

    module = build()
    before = layout()
    for part, name in number_settings(module):
        vars(part)[name] = 1 / 3  # past the checks, which differ from setting to setting
    assert layout() == before


@hypothesis.given(st.floats(-1e30, 1e30), st.floats(-1e30, 1e30))
@hypothesis.example(0.1 + 0.2, 0.3)
@hypothesis.example(1 / 3, 1 / 3 + 1e-12)
@hypothesis.example(1e-300, 1e300)
def test_any_number_comes_back_exactly(gain, before):
    built, assigned, other = (snn.PixelEncoder(value) for value in (gain, before, 0.5))
    other.load_state_dict(safetensors.torch.load(safetensors.torch.save(built.state_dict())))
    assert other.gain == gain
    assigned.gain = gain
    torch.save(assigned.state_dict(), file := io.BytesIO())
    (other := snn.PixelEncoder(before)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert other.gain == gain


def test_a_moving_average_keeps_a_fixed_setting_and_follows_a_changing_one():
    delay, other = snn.LearnedDelay(2, 10.0, dt=1 / 3), snn.LearnedDelay(2, 5.0)
    average, width = copy.deepcopy(delay.state_dict()), delay.width
    for _ in range(100):
        delay.width *= 0.9
        width = 0.99 * width + 0.01 * delay.width
        for key, value in delay.state_dict().items():
            average[key].mul_(0.99).add_(value, alpha=0.01)
    other.load_state_dict(average)
    assert (other.dt, other.longest) == pytest.approx((1 / 3, 10), rel=1e-5)
    assert other.width == pytest.approx(width, rel=1e-4)


def test_a_long_setting_loads_as_the_second_release_saved_it():
    saved = {"_offset": torch.tensor(0.1), "_gain": torch.tensor(1.0)}
    saved["_gain_terms"] = torch.tensor([1.0, 2.0**-40, 0.0])
    (encoder := snn.PixelEncoder()).load_state_dict(saved)
    assert (encoder.offset, encoder.gain) == (0.1, 1 + 2.0**-40)
