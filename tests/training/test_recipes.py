import json
from pathlib import Path

import pytest
import torch

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.errors import InputError
from snntorchlite.training import checkpoint, evaluation
from snntorchlite.training.recipe import read_recipe

TEXT = '# Größe\nepochs = 3\n[model]\nvariant = "decay"\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_recipes_as_editors_save_them(encoding, newline, tmp_path):
    (tmp_path / "r.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    recipe = read_recipe(tmp_path / "r.toml")
    assert (recipe.epochs, recipe.model.variant) == (3, "decay")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epoch = 3", "did you mean 'epochs'"),
        ("dt = 0.5", "did you mean 'model.dt'"),
        ("[modle]\ndt = 0.5", "did you mean 'model'"),
        ("", "is empty"),
        ("model = 3", "must be a table"),
        ("epochs = true", "valid integer"),
        ("[model]\ndt = nan", "finite"),
        ("[model]\ndt = 0,5", "line 2"),
        pytest.param("a." * 20_000 + "a = 1", "over 8 dots", id="dotted"),
        pytest.param("[" + '"a" . ' * 20_000 + "a]", "over 8 dots", id="quoted"),
        pytest.param('a = "' + '\\"' * 400_000, "not valid TOML", id="unclosed"),
        ("# " + "." * 30 + "\nepoch = '" + "a." * 30 + "'", "did you mean 'epochs'"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize("name", checkpoint.shipped_models())
def test_each_shipped_model_was_made_by_its_recipe(name):
    saved = checkpoint.read_checkpoint(checkpoint.locate_model(name))
    sizes = {
        "ecg": ["signal=arrays", "shape=[4]", "classes=6", "per_step=true"],
        "speech": [
            "signal=sound",
            "shape=[40]",
            "classes=10",
            "per_step=false",
            "single_words=true",
        ],
    }
    assert saved.recipe == read_recipe(name, sizes.get(name, ["image_size=[28, 28]", "classes=10"]))
    assert saved.progress.finished
    assert len(saved.progress.metrics) == saved.recipe.epochs


LEAST = {
    "paper": 0.98,
    "mnist": 0.984,
    "decay": 0.982,
    "wide": 0.989,
    "learned": 0.988,
    "deep": 0.995,
    "fashion": 0.92,
    "stdp": 0.919,
}


@pytest.mark.accuracy
@pytest.mark.parametrize(("name", "least"), LEAST.items())
def test_shipped_accuracy(name, least, external):
    images = data.read_split(
        external / "data" / ("FashionMNIST" if name == "fashion" else "MNIST"), "test"
    )
    assert evaluation.evaluate(snn.load(name), images)["accuracy"] >= least


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("name", "folder", "least"), [("ecg", "ECG", 0.875), ("speech", "FSDD", 0.98)]
)
def test_shipped_accuracy_on_sequences(name, folder, least, external, run):
    report = json.loads(run("evaluate", name, "--data", external / "data" / folder, "--json").out)
    assert report["accuracy"] >= least


@pytest.mark.accuracy
def test_speech_on_voices_that_it_has_never_heard(external, run):
    results = json.loads(run("predict", "speech", external / "files" / "voices", "--json").out)
    is_right = [str(result["label"]) == Path(result["file"]).name[0] for result in results]
    assert sum(is_right) / len(is_right) >= 0.8


def test_the_decay_variant_resembles_the_full_network(digits):
    counts = [snn.load(name).hidden_counts(digits.pixels[:200]) for name in ("paper", "decay")]
    assert torch.corrcoef(torch.stack(counts).flatten(1))[0, 1] >= 0.8
