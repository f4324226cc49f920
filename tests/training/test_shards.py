"""Each process prepares only its shard of a batch. The processes are staged one after another."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.data.transforms import augmentation, event_framing
from snntorchlite.errors import InputError
from snntorchlite.training import distributed, loop
from snntorchlite.training.learners import build_model, choose_learner
from snntorchlite.training.recipe import read_recipe

COUNT = 14  # two batches of 7, which neither 2 nor 3 processes divide evenly


def images():
    pixels = torch.randint(256, (COUNT, 28, 28), dtype=torch.uint8)
    settings = ["stages=[[4]]", "hidden=8", "flip=true", "rotation=10", "plain_epochs=0"]
    return "deep", settings, data.Images(pixels, torch.arange(COUNT) % 2)


def sounds():
    items = [torch.rand(10 + 3 * n, 5).numpy() for n in range(COUNT)]
    settings = ["shape=[5]", "bands=5", "signal=sound", "classes=2", "hidden=[6]", "dropout=0"]
    return "speech", settings, data.Sequences(items, torch.arange(COUNT) % 2, "sound")


def labelled_steps():
    items = [torch.randn(10 + 3 * n, 2).numpy() for n in range(COUNT)]
    labels = snn.pad_batch([(item, torch.randint(2, (len(item),))) for item in items]).labels.T
    settings = ["shape=[2]", "per_step=true", "classes=2", "hidden=[6]", "dropout=0"]
    return "ecg", settings, data.Sequences(items, labels, "arrays")


def events():
    items = []
    for n in range(COUNT):
        fields = [torch.randint(high, (200,)).numpy() for high in (50_000 + 20_000 * n, 8, 8, 2)]
        items.append(np.rec.fromarrays(fields, names="t,x,y,p"))
    framing = event_framing.Framing(dt=15.0, sensor_size=(8, 8))
    labels = torch.arange(COUNT) % 2
    examples = data.Sequences(items, labels, "events", framing.to_frames, framing.count_steps)
    settings = ["shape=[2, 8, 8]", "classes=2", "hidden=[6]", "dropout=0", "flip=true", "mask=0.2"]
    return "nmnist", settings, examples


def build_learner(name, settings):
    recipe = read_recipe(name, [*settings, "batch_size=7", "precision=float32"])
    return choose_learner(recipe)(recipe, build_model(recipe))


def run_epoch(learner, examples, rank=0, processes=1):
    """Return each batch that one process is given, with its gradients. No weight changes."""
    steps = []

    def learn(batch, progress, shard):
        learner.compute_gradients(batch, progress, shard.batch_size)
        steps.append((batch, [p.grad.clone() for p in learner.model.parameters()]))
        return {}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(distributed, "world_size", lambda: processes)
        patch.setattr(distributed, "rank", lambda: rank)
        patch.setattr(learner, "learn", learn)
        loop._epoch(learner, examples, 0, lambda count: None)
    return steps


@pytest.mark.parametrize("processes", [2, 3])
@pytest.mark.parametrize("case", [images, sounds, labelled_steps, events])
def test_the_shards_are_parts_of_the_batches_of_a_single_process(case, processes):
    name, settings, examples = case()
    learner = build_learner(name, settings)
    whole = run_epoch(learner, examples)
    for rank in range(processes):
        shards = run_epoch(learner, examples, rank, processes)
        for (found, _), (batch, _) in zip(shards, whole, strict=True):
            assert_close(found, batch.take(slice(rank, None, processes)))


def test_unequal_shards_average_to_the_gradient_of_the_whole_batch():
    name, settings, examples = events()
    learner = build_learner(name, settings)
    learner.model.double()  # so that rounding moves no spike
    _, expected = run_epoch(learner, examples)[0]
    gradients = [run_epoch(learner, examples, rank, 3)[0][1] for rank in range(3)]
    averaged = [sum(parts) / 3 for parts in zip(*gradients, strict=True)]
    assert_close(averaged, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("rank", "size"), [(0, 3), (2, 2)])
@pytest.mark.parametrize("case", [images, events])
def test_a_process_bins_and_distorts_only_its_shard(case, rank, size, monkeypatch):
    name, settings, examples = case()
    binned = Mock(wraps=event_framing.bin_events)
    sampled = Mock(wraps=augmentation.grid_sample)
    monkeypatch.setattr(event_framing, "bin_events", binned)
    monkeypatch.setattr(augmentation, "grid_sample", sampled)
    run_epoch(build_learner(name, settings), examples, rank, 3)
    assert [len(call.args[0]) for call in sampled.call_args_list] == [size, size]
    assert binned.call_count == (2 * size if case is events else 0)


@pytest.mark.parametrize("rank", [0, 7])
def test_every_process_raises_if_one_would_get_no_sample(rank):
    name, settings, examples = events()
    with pytest.raises(InputError, match="fewer samples than the 8 processes"):
        run_epoch(build_learner(name, settings), examples, rank, 8)
