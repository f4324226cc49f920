"""The recipe `series`, from a user's files to predictions."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.training.recipe import read_recipe
from tests.recordings import long_recording, save_rows, waves

SMALL = "--set", "neurons=120"


def predict(run, *arguments):
    return json.loads(run("predict", "runs/series", *arguments, "--json").out)


def accuracy():
    return json.loads(Path("runs/series/result.json").read_text())["accuracy"]


def test_a_folder_of_tables_trains_evaluates_and_predicts(run):
    x, y = waves(42, channels=2)
    x[..., 1] = 1000  # a constant channel
    for number, (item, label) in enumerate(zip(x, y, strict=True)):
        save_rows(Path("own", ["slow", "fast"][label], f"{number}.csv"), item, ["a", "b"])
    assert "T = 40 steps of 2 channels" in run("train", "series", "--data", "own", *SMALL).err
    report = json.loads(run("evaluate", "runs/series", "--json", "--activity").out)
    assert (accuracy(), report["accuracy"], report["sequences"]) == (1, 1, 6)
    assert "has finished" in run("train", "series", "--data", "own", *SMALL, "--resume").out

    save_rows(Path("swapped.csv"), np.c_[x[1, :, ::-1], np.arange(40)], ["B", "a", "time"])
    save_rows(Path("bare.txt"), x[1], delimiter=" ")
    np.save("turned.npy", x[1].T)
    save_rows(Path("other.csv"), x[1], ["a", "c"])
    files = "own/fast/1.csv", "swapped.csv", "bare.txt", "turned.npy", "other.csv"
    *results, refused = predict(run, *files, "--plot", "plots")
    assert all(r["name"] == "fast" and r["scores"] == results[0]["scores"] for r in results)
    assert "has no column 'b'" in refused["error"]

    net = snn.load("runs/series")
    stream = torch.tensor(x[:3], dtype=torch.float32).transpose(0, 1)
    outputs, state = [], None
    for chunk in stream.split(7):
        output, state, _ = snn.run(net, chunk, state)
        outputs.append(output)
    assert_close(torch.cat(outputs), net(stream))


def test_rows_of_recordings_are_predicted_with_or_without_their_labels(run, refused):
    x, y = waves(42)
    save_rows(Path("own.csv"), np.c_[2 * y - 1, x[..., 0]])
    save_rows(Path("new.csv"), x[..., 0])
    run("train", "series", "--data", "own.csv", *SMALL)
    with_labels, without = predict(run, "own.csv"), predict(run, "new.csv")
    assert [result["name"] for result in without] == [str(2 * label - 1) for label in y]
    assert [result["scores"] for result in with_labels] == [result["scores"] for result in without]
    save_rows(Path("steps.csv"), np.c_[long_recording()[0], np.ones(2000)], [*"xyz", "label"])
    assert "Always answering" not in run("evaluate", "runs/series").out
    save_rows(Path("test.csv"), np.c_[[1] * 36 + [-1] * 6, x[..., 0]])
    assert "class would get 85.71%" in run("evaluate", "runs/series", "--data", "test.csv").out
    save_rows(Path("other.csv"), np.c_[7 * y - 1, x[..., 0]])
    assert "the class '6' is none of" in refused("evaluate", "runs/series", "--data", "other.csv")
    assert "takes steps of the shape [1]" in refused(
        "evaluate", "runs/series", "--data", "steps.csv"
    )


def test_a_long_recording_gets_a_recurrent_network_and_segments(run):
    x, y = long_recording((0, 1) * 15)
    save_rows(Path("own.csv"), np.c_[x, y], ["x", "y", "z", "state"])
    options = "--data", "own.csv", "--set", "neurons=32", "--set", "epochs=15"
    assert "the last 4 windows in time are held out" in run("train", "series", *options).err
    assert accuracy() > 0.8
    report = json.loads(run("evaluate", "runs/series", "--json").out)
    assert report["accuracy"] == accuracy()
    chosen = read_recipe("runs/series/recipe.toml")
    assert (chosen.method, chosen.model.tau_mem) == ("sequence", [2, 25])
    assert "has finished" in run("train", "series", *options, "--resume").out

    x, y = long_recording((1, 0) * 30, seed=1)  # longer than a chunk
    save_rows(Path("new.csv"), x, ["x", "y", "z"])
    (result,) = predict(run, "new.csv", "--plot", "plots")
    found = np.concatenate([[s["label"]] * (s["stop"] - s["start"]) for s in result["segments"]])
    assert (found == y).mean() > 0.8


def test_a_cameras_files_train_and_predict(run):
    rng = np.random.default_rng(0)
    for number in range(28):
        t = np.sort(rng.integers(50_000, size=2000))
        column = 127 * t // 50_000
        x = 127 - column if number % 2 else column
        Path("own", ["right", "left"][number % 2]).mkdir(parents=True, exist_ok=True)
        events = {"t": t + 10**15, "x": x, "y": rng.integers(96, size=2000), "p": t % 2}
        np.savez(Path("own", ["right", "left"][number % 2], f"{number}.npz"), **events)
    np.savez("large.npz", **events | {"x": 5 * x})
    run("train", "series", "--data", "own", *SMALL)
    assert (accuracy(), read_recipe("runs/series/recipe.toml").model.dt) == (1, 1.6)
    *results, refused = predict(run, "own/left", "large.npz")
    assert {result["name"] for result in results} == {"left"}
    assert "but the model is for 128 × 96" in refused["error"]


@pytest.mark.filterwarnings("ignore:the classes")
def test_a_model_keeps_the_part_of_the_name_that_it_learned_from(run):
    x, y = waves(42)
    for number, (item, label) in enumerate(zip(x, y, strict=True)):
        name = f"{label}-{number % 3}-{number}-a.csv"
        save_rows(Path("own", name), item)
        if label:  # among these, only the second part of the name varies
            save_rows(Path("new", name), item)
    run("train", "series", "--data", "own", *SMALL)
    assert (
        json.loads(run("evaluate", "runs/series", "--data", "new", "--json").out)["accuracy"] == 1
    )


def test_series_needs_data(refused):
    assert "--data" in refused("train", "series")


@pytest.mark.accuracy
def test_accuracy_on_the_ucr_archive(external, run):
    accuracies = []
    for name in ("GunPoint", "ECG200", "ItalyPowerDemand", "OSULeaf", "Lightning7"):
        run("train", "series", "--data", external / "data" / "UCR" / name, "--overwrite")
        accuracies.append(accuracy())
    assert np.mean(accuracies) >= 0.9
