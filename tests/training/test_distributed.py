"""Two gloo processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.commands import cli
from snntorchlite.training import distributed, evaluation, loop
from snntorchlite.training.learners.gradient import ConvSpikeLearner
from snntorchlite.training.learners.online import OnlineLearner
from snntorchlite.training.learners.sequence import SequenceLearner
from snntorchlite.training.recipe import read_recipe

SETTINGS = ["train_duration=16", "rate_penalty=0.5", "epochs=1", "precision=float32"]


def results():
    """Gradients of an odd batch, and a report over an odd number of batches."""
    torch.manual_seed(0)
    recipe, images = (
        read_recipe("learned", SETTINGS),
        data.read_split(data.SAMPLE, "test"),
    )
    model = ConvSpikeLearner.build(recipe)
    model.output.weight.data.normal_(20, 200)
    model.images_at_a_time = 40
    batch = images.take(slice(7)).take(distributed.own_samples(7))
    ConvSpikeLearner(recipe, model).compute_gradients(batch, 0.5, 7)
    return (
        [
            p.grad
            for p in (
                *model.parameters(),
                *stepped_on_sequences(True),
                *stepped_on_sequences(False),
                *stepped_online(),
            )
        ],
        evaluation.evaluate(model, images.take(slice(101))),
    )


def stepped_on_sequences(per_step):
    """Late in the run, when the delays have stopped learning."""
    sizes = ["shape=[3]", "classes=2", f"per_step={str(per_step).lower()}", "hidden=[6]"]
    recipe = read_recipe("speech", [*sizes, "dropout=0", "rate_penalty=0.5"])
    samples = [(torch.randn(n, 3), torch.randint(2, (n,) * per_step)) for n in range(20, 27)]
    learner = SequenceLearner(recipe, SequenceLearner.build(recipe))
    batch = snn.pad_batch(samples).take(distributed.own_samples(7))
    for _ in range(2):
        learner.compute_gradients(batch, 0.9 * recipe.epochs, 7)
    return [p for name, p in learner.model.named_parameters() if "delay" not in name]


def stepped_online():
    """The gradient of a last chunk, with traces and under `low_memory`."""
    sizes = ["shape=[3]", "classes=2", "per_step=false", "hidden=[6]", "dropout=0"]
    recipe = read_recipe("ecg", [*sizes, "chunk_steps=8", "low_memory=true"])
    samples = [(3 * torch.randn(n, 3), n % 2) for n in range(20, 27)]
    learner = OnlineLearner(recipe, OnlineLearner.build(recipe))
    own = distributed.own_samples(7)
    learner.learn(snn.pad_batch(samples).take(own), recipe.epochs, data.Shard(own, 7))
    return list(learner.model.parameters())


def worker(folder):
    with distributed.process_group():
        torch.save(results(), f"rank{distributed.rank()}.pt")
        if not distributed.is_leader():
            loop.write_checkpoint = loop.result_files = None  # any use would crash
        cli.main(
            ["train", "learned", "--data", folder, *(p for s in SETTINGS for p in ("--set", s))]
        )


@pytest.mark.slow
def test_two_processes_act_as_one(tmp_path, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = ["--master-addr", "127.0.0.1", "--master-port", str(free.getsockname()[1])]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", *address]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    out = subprocess.check_output(
        [*command, __file__, folder], cwd=tmp_path, env=environment, text=True, timeout=200
    )
    gradients, report = results()
    for rank in (0, 1):
        theirs, their_report = torch.load(tmp_path / f"rank{rank}.pt")
        for found, expected in zip(theirs, gradients, strict=True):
            assert_close(found, expected, rtol=1e-3, atol=1e-4 * expected.abs().max().item())
        assert their_report == report
    assert out.count("Accuracy:") == 1
    (run,) = (tmp_path / "runs").iterdir()
    assert sum(map(sum, json.loads(Path(run, "result.json").read_text())["confusion"])) == 100


if __name__ == "__main__":
    worker(sys.argv[1])
