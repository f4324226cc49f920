"""Photos of scenes are told from pictures of characters, and keep their colour."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.data.transforms.augmentation import distort
from snntorchlite.training import legacy_data_reading
from snntorchlite.training.checkpoint import Progress
from snntorchlite.training.recipe import read_recipe

# These two colours have the same grey level, so only colour tells the classes apart.
TINTS = {"green": (0.3, 0.75, 0.5), "red": (0.9, 0.445, 0.5)}
SMALL = [part for key in ("stages=[[8]]", "hidden=16", "batch_size=8") for part in ("--set", key)]


def save_photos(folder, size, count=21):
    rng = np.random.default_rng(0)
    for name, tint in TINTS.items():
        (folder / name).mkdir(parents=True)
        for number in range(count):
            texture = rng.uniform(60, 255, (8, 8, 1)) * tint
            photo = Image.fromarray(texture.astype(np.uint8)).resize(size)
            photo.save(folder / name / f"{number}.png")
    return folder


def read(path, recipe, *settings):
    with data.ImageDataSet.open(path) as dataset:
        options = read_recipe(recipe, settings).training_options(dataset.class_names())
        splits = dataset.read_splits(dataset.splits, options)
        return next(iter(splits.values())), dataset.summarize(splits)


def test_deep_learns_from_colour(run, tmp_path):
    folder = save_photos(tmp_path / "photos", (16, 12))
    _, out, err = run("train", "deep", "--data", folder, *SMALL, "--set", "epochs=8")
    assert "colour images of 12 × 16" in err
    assert "taken as photos" in err
    assert "100.00% on 6 test images" in out
    assert "100.00% on 6 test images" in run("evaluate", "runs/deep").out
    Image.open(folder / "red" / "0.png").resize((400, 300)).convert("RGBA").save("large.png")
    (result,) = json.loads(run("predict", "runs/deep", "large.png", "--json", "--plot", "p").out)
    assert (result["name"], Path(result["plot"]).is_file()) == ("red", True)
    net, grey = snn.load("runs/deep"), torch.rand(2, 1, 12, 16)
    assert torch.equal(net(grey), net(grey.repeat(1, 3, 1, 1)))


def test_a_few_updates_leave_a_network_that_fires(run, tmp_path):
    folder = save_photos(tmp_path / "photos", (16, 12))
    run("train", "deep", "--data", folder, "--set", "stages=[[8], [8]]", "--set", "epochs=3")
    spikes = json.loads(Path("runs/deep/result.json").read_text())["spikes_per_image"]
    assert min(spikes.values()) > 0


def test_photos_are_only_resized(tmp_path):
    folder = save_photos(tmp_path / "small", (20, 20), count=2)
    first = Image.open(folder / "green" / "0.png")
    assert np.array_equal(read(folder, "deep")[0].pixels[0].permute(1, 2, 0), first)
    assert np.array_equal(read(folder, "mnist")[0].pixels[0], first.convert("L"))
    assert "as written characters" in read(folder, "deep", "pictures=characters")[1]
    large = save_photos(tmp_path / "large", (300, 200), count=2)
    assert read(large, "deep")[0].pixels.shape == (4, 3, 64, 64)


def test_ink_on_tinted_paper_is_still_a_character(tmp_path, digits):
    for number, (pixels, label) in enumerate(zip(*digits.take(slice(20)), strict=True)):
        (tmp_path / str(int(label))).mkdir(exist_ok=True)
        ink = np.array([240, 230, 190]) - pixels.numpy()[..., None] * [0.9, 0.8, 0.2]
        picture = Image.fromarray(ink.astype(np.uint8)).resize((90, 90))
        picture.save(tmp_path / str(int(label)) / f"{number}.png")
    images, summary = read(tmp_path, "deep")
    assert (images.pixels.shape, "as written characters" in summary) == ((20, 28, 28), True)


def test_colour_arrays_keep_their_colour_on_request(tmp_path):
    x = np.random.default_rng(0).integers(256, size=(4, 8, 8, 3), dtype=np.uint8)
    np.savez(tmp_path / "a.npz", x=x, y=np.arange(4))
    assert read(tmp_path, "deep")[0].channels == 1
    assert np.array_equal(
        read(tmp_path, "deep", "pictures=photos")[0].pixels.permute(0, 2, 3, 1), x
    )


def test_a_run_of_an_earlier_release_keeps_its_preparation():
    recipe = legacy_data_reading.adapt_recipe(read_recipe("deep"), Progress(reader=2))
    assert recipe.training_options(None).pictures == "characters"


def test_each_colour_is_distorted_alike():
    grey = torch.randint(256, (4, 9, 7), dtype=torch.uint8)
    results = [
        distort(pixels, torch.Generator().manual_seed(0), rotation=20, shift=2, flip=True)
        for pixels in (grey, grey[:, None].repeat(1, 3, 1, 1))
    ]
    assert torch.equal(results[0][:, None].expand(-1, 3, -1, -1), results[1])


@pytest.mark.parametrize(("folder", "kind"), [("photos", "photos"), ("digits", "written")])
def test_real_pictures(folder, kind, external, tmp_path):
    files = [path for path in (external / "files" / folder).rglob("*") if path.is_file()]
    for number, path in enumerate(sorted(files)[::8]):
        (tmp_path / str(number % 2)).mkdir(exist_ok=True)
        (tmp_path / str(number % 2) / f"{number}{path.suffix}").write_bytes(path.read_bytes())
    assert f"taken as {kind}" in read(tmp_path, "deep")[1]
