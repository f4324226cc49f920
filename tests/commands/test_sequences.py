import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.commands import predict_sequences
from snntorchlite.training import loop
from tests.sounds import save_tone


def settings(*pairs):
    return [part for pair in pairs for part in ("--set", pair)]


SMALL = settings("hidden=[24]", "batch_size=8", "epochs=10")


@pytest.fixture
def tones(tmp_path):
    for number in range(42):
        name, hertz = [("low", 300), ("high", 2000)][number % 2]
        save_tone(
            tmp_path / "tones" / name / f"{number}.wav", hertz + 3 * number, 0.2 + number / 200
        )
    return tmp_path / "tones"


def test_sounds_train_evaluate_and_predict(run, refused, tones):
    code, out, err = run("train", "speech", "--data", tones, *SMALL)
    assert (code, "42 training sequences of sound" in err) == (0, True)
    assert "100.00% on 6 test sequences" in out
    assert len(list(Path("runs/speech").glob("*.png"))) == 3
    report = json.loads(run("evaluate", "runs/speech", "--json", "--bits", 6, "--activity").out)
    assert (report["accuracy"], report["sequences"], report["images"]) == (1, 6, 6)
    assert report["activity"]["synaptic_operations"] > 0
    (result,) = json.loads(
        run("predict", "runs/speech", tones / "low/0.wav", "--json", "--plot", "p").out
    )
    assert (result["name"], Path(result["plot"]).is_file()) == ("low", True)
    delays = snn.load("runs/speech").layers.delay1.delay
    assert torch.equal(delays, (delays / 10).round() * 10)
    assert "for images" in refused("evaluate", "runs/speech", "--duration", 50)
    assert "recipe speech" in refused("train", "--data", tones)
    assert "is for events or arrays" in refused("evaluate", "ecg", "--data", tones)


def test_a_resumed_run_equals_an_unbroken_one(run, tones, monkeypatch):
    run("train", "speech", "--data", tones, "--out", "whole", *SMALL)
    epoch = loop._epoch

    for last in (3, 9):  # while the delays narrow, and once they are whole

        def broken(*arguments, last=last):
            if arguments[2] == last:
                raise KeyboardInterrupt
            return epoch(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(loop, "_epoch", broken)
            assert run(
                "train", "speech", "--data", tones, "--out", "parts", "--resume", *SMALL
            ).code
    assert run("train", "--resume", "--out", "parts").code == 0
    assert_close(snn.load("parts").state_dict(), snn.load("whole").state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_label_for_each_step_in_any_unit(run):
    y = np.random.default_rng(0).integers(2, size=(42, 4)).repeat(25, 1)
    np.savez("signal.npz", x=2000.0 + 300 * y, y=y)
    assert (
        "the 600 steps of 6 test sequences"
        in run("train", "ecg", "--data", "signal.npz", *SMALL).out
    )
    np.save("one.npy", 2000.0 + 300 * np.arange(2).repeat(25))
    assert json.loads(Path("runs/ecg/result.json").read_text())["accuracy"] > 0.8
    one, *many = json.loads(
        run("predict", "runs/ecg", "one.npy", "signal.npz", "--json", "--plot", "p").out
    )
    assert (one["segments"][-1]["label"], one["segments"][-1]["stop"]) == (1, 50)
    assert [result["index"] for result in many] == list(range(42))


def recorded(rate, gain=0.5):
    """The bundled word, amid a room's noise."""
    word, own = snn.speech_sample()
    sound = np.pad(resample_poly(word.numpy(), rate, own), (rate, 2 * rate))
    return gain * (sound + 0.003 * np.random.default_rng(0).normal(size=len(sound)))


def test_a_word_as_recorders_save_it(run):
    soundfile.write("phone.wav", recorded(8000), 8000, "ULAW")
    soundfile.write("studio.wav", np.stack([recorded(48000), -recorded(48000)], 1), 48000, "PCM_24")
    soundfile.write("quiet.flac", recorded(44100, 0.005)[:, None] * [0, 1], 44100)
    soundfile.write("loud.wav", recorded(22050, 3).clip(-1, 1), 22050)
    soundfile.write("float.wav", recorded(16000, 30000), 16000, "FLOAT")
    soundfile.write("piped.wav", recorded(11025), 11025)
    content = Path("piped.wav").read_bytes()
    Path("piped.wav").write_bytes(content[:40] + b"\xff" * 4 + content[44:])
    results = json.loads(run("predict", "speech", ".", "--json").out)
    assert [result["label"] for result in results] == [7] * 6


@pytest.mark.parametrize("pause", [0.1, 0.6])
def test_several_words_are_labelled_one_by_one(pause, run):
    word, rate = snn.speech_sample()
    sound = np.concatenate([np.pad(gain * word, (0, int(pause * rate))) for gain in (1, 0.5, 0.8)])
    soundfile.write(
        "three.wav", sound + 0.001 * np.random.default_rng(0).normal(size=len(sound)), rate
    )
    (result,) = json.loads(run("predict", "speech", "three.wav", "--json", "--plot", "p").out)
    assert (result["status"], result["label"]) == ("several", None)
    starts = np.arange(3) * (len(word) / rate + pause)
    assert [word["start"] for word in result["words"]] == pytest.approx(starts, abs=0.1)
    assert "7 7 7 (3 words)" in run("predict", "speech", "three.wav").out
    assert "words" not in run("predict", "speech", "three.wav", "--raw").out


def test_an_answer_with_a_low_confidence_is_unsure(run, monkeypatch):
    soundfile.write("seven.wav", recorded(8000), 8000)
    (result,) = json.loads(run("predict", "speech", "seven.wav", "--json").out)
    odds = np.exp(result["scores"])
    assert (result["status"], result["confidence"]) == ("ok", pytest.approx(odds[7] / odds.sum()))
    monkeypatch.setattr(predict_sequences, "_MIN_CONFIDENCE", 1.0)
    assert "7 (unsure)" in run("predict", "speech", "seven.wav").out


def test_silence_is_blank_and_a_bad_file_stops_no_other(run):
    sounds = {
        "zero.wav": np.zeros(8000),
        "none.wav": np.zeros(0),
        "room.wav": recorded(8000)[:7000],
    }
    sounds |= {"long.flac": np.zeros(8000 * 61)}
    sounds |= dict.fromkeys(("cut.wav", "cut.flac", "cut.aiff", "good.wav"), recorded(8000))
    for name, sound in sounds.items():
        soundfile.write(name, sound, 8000)
        if name.startswith("cut"):
            Path(name).write_bytes((content := Path(name).read_bytes())[: len(content) // 2])
    Path("memo.m4a").write_bytes(b"\0\0\0 ftypM4A " + bytes(99))
    content = Path("good.wav").read_bytes()
    Path("unfinished.wav").write_bytes(content[:40] + bytes(4) + content[44:])
    code, out, _ = run("predict", "speech", "unfinished.wav", "lost.wav", "memo.m4a", *sounds)
    expected = [
        "state its length",
        "cannot be read",
        "WAV or FLAC",
        *["blank"] * 3,
        "limit of 60 s",
        *["cut off"] * 3,
        ": 7",
    ]
    assert code == 1
    assert all(part in line for part, line in zip(expected, out.splitlines(), strict=True)), out


def test_a_band_that_ends_below_its_start_is_refused(refused, tones):
    assert "low" in refused("train", "speech", "--data", tones, *settings("low=5000"))
