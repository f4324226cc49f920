import numpy as np
import pytest
import torch

import snntorchlite as snn
from snntorchlite.data import Shard
from snntorchlite.data.transforms import sound_augmentation
from snntorchlite.data.transforms.augmentation import distort_sequences
from snntorchlite.data.transforms.random_draws import Draws
from snntorchlite.data.transforms.sound_augmentation import SoundDistortion

COUNT = 200


def distort(x, length, **limits):
    limits = {"pitch": 0, "room": 0, "margin": 0, "colour": 0, "noise": 0} | limits
    draws = Draws(torch.Generator().manual_seed(0), Shard(slice(None), COUNT))
    lengths = torch.full((COUNT,), length)
    return SoundDistortion(snn.SoundEncoder(), **limits)(x.expand(-1, COUNT, -1), lengths, draws)


def test_an_echo_falls_by_60_decibels_in_the_reverberation_time():
    (click := torch.zeros(8, 1, 40))[0] = 1
    x, lengths = distort(click, 1, room=100.0)
    has_echo = x[1].any(1)
    # In a step of 10 ms, that is 6 dB of the encoder's 50.
    assert (x[1, has_echo] - x[2, has_echo]).mean().item() == pytest.approx(6 / 50, abs=0.005)
    assert (lengths[~has_echo] == 1).all()
    assert lengths[has_echo].float().mean() > 3


def test_a_pitch_has_peaks_at_its_harmonics():
    ripple = sound_augmentation._measure_harmonics(snn.SoundEncoder())[-1].numpy()  # of 330 Hz
    centres = 700 * np.expm1(np.linspace(np.log1p(100 / 700), np.log1p(3800 / 700), 42))[1:-1]
    peaks = [
        band for band in range(1, 20) if ripple[band] > max(ripple[band - 1], ripple[band + 1])
    ]
    assert centres[peaks[:3]] == pytest.approx([330, 660, 990], rel=0.06)


def test_only_voiced_sounds_get_a_pitch():
    hiss = torch.linspace(0, 1, 40).expand(5, 1, 40)
    assert torch.equal(distort(hiss, 5, pitch=1.0)[0], hiss.expand(-1, COUNT, -1))
    assert distort(hiss.flip(2), 5, pitch=1.0)[0][..., :10].std(1).mean() > 0.05


def test_margins_leave_the_word_whole():
    (x := torch.zeros(50, 1, 40))[:10] = 2  # louder than any margin
    x, lengths = distort(x, 10, margin=100.0)
    assert ((x == 2).all(2).sum(0) == 10).all()
    assert 10 == lengths.min() < lengths.max() <= 30


def test_rise_moves_the_channels_up():
    batch = snn.pad_batch([(torch.eye(6)[None, 2], 0)])
    assert distort_sequences(batch, torch.Generator(), rise=2).x.flatten().argmax() == 4
