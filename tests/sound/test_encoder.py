import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import snntorchlite as snn


def chirp(rate, seconds=0.5):
    t = torch.arange(round(rate * seconds), dtype=torch.float64) / rate
    return (
        torch.sin(2 * math.pi * (300 * t + 2500 * t**2)) * torch.sin(math.pi * t / seconds)
    ).float()


@given(st.integers(0, 39), st.sampled_from([8000, 11025, 44100]))
def test_a_tone_is_loudest_in_the_band_that_the_mel_scale_gives(band, rate):
    low, high = (2595 * math.log10(1 + hertz / 700) for hertz in (100, 3800))
    hertz = 700 * (10 ** ((low + (high - low) * (band + 1) / 41) / 2595) - 1)
    levels = snn.SoundEncoder()(
        torch.sin(2 * math.pi * hertz / rate * torch.arange(rate // 4)), rate
    )
    assert levels.shape == (25, 40)
    assert (levels[2:-2].argmax(1) == band).all()


@pytest.mark.parametrize("rate", [11025, 22050, 48000, 96000])
def test_the_rate_the_gain_and_an_offset_change_nothing(rate):
    encoder = snn.SoundEncoder()
    assert_close(
        encoder(1e-3 * chirp(rate) + 0.01, rate), encoder(chirp(8000), 8000), rtol=0, atol=0.03
    )


def test_levels_are_decibels_below_each_recordings_own_peak():
    tone = torch.sin(torch.arange(1600) * math.pi / 4)
    batch = torch.stack(
        [torch.cat([tone, tone / 10]), torch.cat([tone, tone]) / 50, torch.zeros(3200)]
    )
    levels = snn.SoundEncoder(decibels=50)(batch, 8000).amax(2)
    assert_close(levels[[10, 30]], torch.tensor([[1, 1, 0], [0.6, 1, 0]]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.int16, torch.float64, torch.bfloat16], ids=str)
def test_spikes_count_the_levels_in_any_dtype(dtype):
    waveform = (20000 * chirp(8000)).to(dtype)
    levels, spikes = (snn.SoundEncoder(spikes=s)(waveform, 8000) for s in (False, True))
    assert spikes.unique().tolist() == [0, 1]
    assert_close(spikes.sum(0), levels.sum(0), rtol=0, atol=1)


def test_a_word_is_cut_from_noise_hum_and_clicks():
    encoder, room = snn.SoundEncoder(), 0.003 * torch.randn(24000)
    room += 0.01 * torch.sin(2 * math.pi * 150 / 8000 * torch.arange(24000))
    room[[800, 23000]] = 1
    assert len(encoder.word(room, 8000)) == 0
    room[8000:12000] += chirp(8000)
    assert 48 <= len(encoder.word(room, 8000)) <= 56
    room[:4000] *= torch.linspace(0, 1, 4000)  # a fade-in
    room[16000:18000] += 0.1 * torch.randn(2000)  # a breath
    assert 48 <= len(encoder.word(room, 8000)) <= 56


def test_a_noise_that_swells_is_no_part_of_the_word():
    seconds = torch.arange(24000) / 8000
    room = 0.003 * torch.randn(24000) * (1.6 + torch.sin(2 * math.pi * 6 * seconds))
    room[8000:12000] += chirp(8000)
    assert 48 <= len(snn.SoundEncoder().word(room, 8000)) <= 85  # of the recording's 300 steps


@pytest.mark.parametrize(
    "waveform",
    [
        torch.zeros(0),
        torch.zeros(3),
        torch.ones(8000),
        torch.randn(480_000),
        torch.randn(24000).cumsum(0),
        torch.randn(24000) * torch.linspace(0, 9, 24000).clamp(max=1),
    ],
)
def test_silence_and_steady_noise_hold_no_word(waveform):
    assert snn.SoundEncoder().word(waveform, 8000).shape == (0, 40)


def test_mistakes_are_named():
    encoder = snn.SoundEncoder()
    with pytest.raises(ValueError, match="stereo"):
        encoder(torch.zeros(8000, 2), 8000)
    with pytest.raises(ValueError, match="NaN"):
        encoder(torch.full((800,), math.nan), 8000)
    with pytest.warns(UserWarning, match="no sound above 2000 Hz"):
        encoder(torch.randn(800), 4000)
