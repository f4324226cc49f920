import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.testing import assert_close

import snntorchlite as snn

RATES = [snn.BernoulliEncoder, snn.PoissonEncoder]
ALL = [*RATES, snn.LatencyEncoder, snn.ConstantEncoder, snn.PixelEncoder]


@pytest.mark.parametrize("encoder", ALL)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16])
def test_shape_dtype_and_zero(encoder, dtype):
    x = torch.tensor([[0, 0.5, 1]], dtype=dtype)
    module = pickle.loads(pickle.dumps(copy.deepcopy(encoder())))
    output = module(x, 300)
    assert (output.shape, output.dtype) == ((300, 1, 3), dtype)
    assert output.bool().any(0).tolist() == [[False, True, True]]
    assert module(x, 0).shape == (0, 1, 3)
    assert module(x[:0], 1).shape == (1, 0, 3)


@pytest.mark.parametrize("encoder", ALL)
def test_encoders_follow_the_device(encoder, fake_cuda):
    with fake_cuda:
        assert encoder()(torch.rand(2, 3, device="cuda"), 4).is_cuda


@pytest.mark.parametrize("encoder", ALL)
def test_encoders_compile(encoder):
    x, outputs = torch.rand(2, 3), []
    for module in (encoder(), torch.compile(encoder(), fullgraph=True, backend="eager")):
        torch.manual_seed(0)
        outputs.append(module(x, 9))
    assert_close(*outputs)


@pytest.mark.parametrize("encoder", [*RATES, snn.LatencyEncoder, snn.PixelEncoder])
@pytest.mark.parametrize("value", [-0.1, torch.nan])
def test_negative_and_nan_input_is_refused(encoder, value):
    with pytest.raises(ValueError, match=r"negative|NaN"):
        encoder()(torch.tensor([0.5, value]), 3)


@pytest.mark.parametrize("dt", [0.1, 1.0, 2.0])
@pytest.mark.filterwarnings("ignore:the input reaches")
def test_poisson_rates_rise_saturate_and_keep_their_hz(dt):
    # The lowest rate gives 12,000 spikes, so the tolerance is over five standard errors.
    x = torch.tensor([0.1, 0.5, 1.0, 2.0, 1e4]).expand(1200, 5)
    hz = snn.PoissonEncoder(200.0, dt)(x, round(500 / dt)).mean((0, 1)) * 1000 / dt
    assert_close(hz, torch.tensor([20, 100, 200, 400, 1000 / dt]), rtol=0.05, atol=0)


def test_bernoulli_follows_its_generator_and_takes_bytes():
    x = torch.full((400,), 51, dtype=torch.uint8)  # the tolerance is seven standard errors
    runs = [snn.BernoulliEncoder(generator=torch.Generator().manual_seed(1))(x, 200) for _ in "ab"]
    assert torch.equal(*runs)
    assert runs[0].mean() == pytest.approx(0.2, abs=0.01)


@given(values=st.lists(st.floats(2**-20, 2, width=32), min_size=1), steps=st.integers(1, 50))
@pytest.mark.filterwarnings("ignore:the input reaches")
def test_latency_is_one_spike_and_never_later_for_more(values, steps):
    spikes = snn.LatencyEncoder()(torch.tensor(sorted(values)), steps)
    assert (spikes.sum(0) == 1).all()
    assert (spikes.argmax(0).diff() <= 0).all()


def test_change_spikes_rebuild_the_signal():
    signal = 3 + torch.sin(torch.arange(300.0) / 30)[:, None, None] * torch.rand(4, 4)
    spikes = snn.ChangeEncoder(0.05)(signal)
    assert spikes.unique().tolist() == [-1, 0, 1]
    assert_close(signal[0] + 0.05 * spikes.cumsum(0), signal, atol=0.0501, rtol=0)


def test_wide_integers_are_ambiguous():
    with pytest.raises(ValueError, match="uint8 grey levels"):
        snn.BernoulliEncoder()(torch.tensor([0, 128]), 3)


@pytest.mark.parametrize(
    "encoder", [snn.BernoulliEncoder(), snn.PoissonEncoder(), snn.LatencyEncoder()]
)
def test_grey_levels_as_floats_warn(encoder):
    with pytest.warns(UserWarning, match="divide grey levels by 255"):
        encoder(torch.tensor([0.0, 255.0]), 3)


@pytest.mark.filterwarnings("error")
def test_values_above_one_that_do_not_saturate_pass():
    assert snn.BernoulliEncoder(1 / 256)(torch.tensor([255.0]), 50).any()


ARRAY_FORMS = {
    "float64": lambda x: x.double().numpy(),
    "reversed": lambda x: x.flip(1).numpy()[:, ::-1],
    "big-endian": lambda x: x.numpy().astype(">f4"),
    "uint8": lambda x: (255 * x).byte().numpy(),
    "lists": torch.Tensor.tolist,
    "arrays": lambda x: list(x.double().numpy()),
    "tensors": list,
}


@pytest.mark.parametrize("encoder", ALL)
@pytest.mark.filterwarnings("error")
def test_an_array_or_a_list_is_encoded_as_a_tensor_is(encoder):
    x = torch.tensor([[0, 0.2, 1], [1, 1, 0.4]])
    for form in ARRAY_FORMS.values():
        with torch.random.fork_rng([]):
            expected = encoder()(x, 6)
        assert_close(encoder()(form(x), 6), expected)


@pytest.mark.parametrize("encoder", [*ALL, snn.SoundEncoder])
def test_what_is_no_array_of_numbers_is_named(encoder):
    image = Image.new("L", (4, 4))
    for x, cause in [(image, "PIL"), ([image], "PIL"), ("a.png", "str"), ([[1], []], "one shape")]:
        with pytest.raises((TypeError, ValueError), match=cause):
            encoder()(x, 8000)


def test_sound_may_be_an_array_or_a_list():
    encoder, waveform = snn.SoundEncoder(), torch.randn(400)
    for form in waveform.tolist(), waveform.flip(0).numpy()[::-1]:
        assert_close(encoder(form, 8000), encoder(waveform, 8000))
    with pytest.raises(ValueError, match="one recording"):
        encoder.word([waveform.tolist()] * 2, 8000)
