from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from snntorchlite.models import Cortex, PatchNetwork


def test_the_cortex_writes_its_spikes_and_pictures(run, refused):
    assert run("simulate", "cortex", "--set", "duration=700", "--out", "c").code == 0
    saved, (steps, neurons) = np.load("c/spikes.npz"), Cortex()(700)
    assert (saved["time_ms"].tolist(), saved["neuron"].tolist()) == (
        steps.tolist(),
        neurons.tolist(),
    )
    assert {path.name for path in Path("c").iterdir()} == {
        "spikes.npz",
        "raster.png",
        "spectrum.png",
        "recipe.toml",
    }
    assert "--overwrite" in refused("simulate", "c/recipe.toml", "--out", "c")


def test_the_patch_network_learns_oriented_bars(run):
    out = run("simulate", "patch", "--out", "p").out
    before, after = map(float, out.split("1: ")[1].split(" after")[0].split(" before, "))
    assert before < 0.1
    assert after > 0.9
    links = PatchNetwork.load("p/network.safetensors").layer(1)
    assert len({tuple((links.weights_of(i) > 0.5).flatten().tolist()) for i in range(64)}) == 4


def test_an_animation_drives_the_patch_network(run):
    black, white = (Image.new("L", (80, 60), level) for level in (0, 255))
    black.save("film.gif", save_all=True, append_images=[white])
    run("simulate", "patch", "--set", "input=film.gif", "--set", "steps=100", "--out", "p")
    times = np.load("p/spikes.npz")["time_ms"]
    assert 10 <= times.min() <= times.max() < 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "cortex", "--set", "neurons=10000000"], "GB of memory is available"),
        (["simulate", "cortex", "--set", "fan_out=2000"], "cannot exceed"),
        (["simulate", "patch", "--set", "input_shape=[3, 3]"], "larger than its source"),
        (["simulate", "mnist"], "snntorchlite train"),
        (["train", "cortex"], "snntorchlite simulate"),
    ],
)
def test_mistakes_get_one_line(arguments, message, refused):
    assert message in refused(*arguments)
