import json
import runpy
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

import snntorchlite as snn
from snntorchlite.commands import cli
from snntorchlite.data.discovery import downloads
from snntorchlite.runs import folder as run_folder
from snntorchlite.training import loop
from snntorchlite.training.checkpoint import FILE_NAME

SCRIPTS = Path(__file__).parents[2] / "scripts"
QUICK = ("--set", "epochs=3", "--set", "average_epochs=2")


def weights(folder):
    return snn.load(folder).output.weight


def test_a_run_writes_its_folder_and_evaluate_confirms_it(run):
    code, out, err = run("train", "--set", "epochs=2", "--set", "limit=1500")
    assert "Training on 1,500 images" in err
    assert code == 0
    assert "small sample" in out
    assert "snntorchlite train mnist" in out
    files = {path.name for path in Path("runs/sample").iterdir()}
    pictures = {"learning_curve.png", "confusion_matrix.png", "examples.png"}
    assert files == {FILE_NAME, "recipe.toml", "metrics.csv", "result.json", *pictures}
    assert len(Path("runs/sample/metrics.csv").read_text().splitlines()) == 3
    evaluation = run("evaluate", "runs/sample", "--json")
    assert evaluation.err.splitlines()[-1].startswith("For the full set")
    report = json.loads(evaluation.out)
    assert report | {"data": "sample"} == json.loads(Path("runs/sample/result.json").read_text())
    assert report["accuracy"] > 0.85
    assert report["images"] == sum(map(sum, report["confusion"])) == 1500
    assert f"{report['accuracy']:.2%}" in out


def test_a_finished_run_is_kept_unless_asked(run, refused, folder):
    command = ("train", "--data", folder, *QUICK)
    run(*command)
    first = weights("runs/sample")
    assert (
        "runs/sample-2"
        in run("train", "runs/sample/recipe.toml", "--data", folder, "--out", "runs/sample-2").out
    )
    assert torch.equal(weights("runs/sample-2"), first)
    assert "runs/sample-3" in run(*command).out
    assert "--overwrite" in refused(*command, "--out", "runs/sample")
    assert "has finished" in run(*command, "--out", "runs/sample", "--resume").out
    run(*command, "--out", "runs/sample", "--overwrite", "--set", "seed=1")
    assert not torch.equal(weights("runs/sample"), first)


@pytest.mark.parametrize("out", [None, "my run", "mnist"])
def test_a_run_ends_with_the_command_that_tests_it(out, run, folder):
    Path("runs/sample").mkdir(parents=True)
    Path("runs/sample/earlier").touch()
    options = ["--out", out] if out else []
    printed = run("train", "--data", folder, "--set", "epochs=1", *options).out.splitlines()
    assert printed[-2] == f"Saved in {out or 'runs/sample-2'}"
    command = shlex.split(printed[-1].partition("run: snntorchlite ")[2])
    assert run(*command, "--data", folder).out.splitlines()[0] == printed[0]


def test_the_evaluation_script_defaults_to_the_shipped_model(run, folder, monkeypatch, capsys):
    def run_script(*arguments):
        monkeypatch.setattr(sys, "argv", ["evaluate_mnist.py", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(str(SCRIPTS / "evaluate_mnist.py"), run_name="__main__")
        return stop.value.code or capsys.readouterr().out

    def offline(name):
        raise OSError("no network")

    options = ("--data", folder, "--json")
    expected = {name: run("evaluate", name, *options).out for name in ("mnist", "decay")}
    monkeypatch.setattr(cli.app.info, "context_settings", dict(cli.app.info.context_settings))
    assert run_script(*options) == expected["mnist"]
    assert run_script(*options, "decay") == expected["decay"] != expected["mnist"]

    monkeypatch.setattr(downloads, "_fetch", offline)
    monkeypatch.setattr(downloads, "cache_path", lambda name: Path("cache", "MNIST"))
    message = run_script()
    assert message.startswith("error: could not download MNIST")
    assert message.endswith("pass --data sample")


@pytest.mark.parametrize("filters", ["published", "trained"])
def test_resuming_after_ctrl_c_at_another_thread_count(
    filters, run, refused, folder, threads, monkeypatch
):
    command = ("train", "--data", folder, *QUICK, "--set", f"filters={filters}")
    threads(1)
    run(*command, "--out", "whole")
    threads(2)
    epoch = loop._epoch

    def interrupted(learner, training, number, advance):
        result = epoch(learner, training, number, advance)
        if number == 2:
            raise KeyboardInterrupt
        return result

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_epoch", interrupted)
        assert "--resume --out broken" in run(*command, "--out", "broken").err
    assert "unfinished: it stopped after 2 of" in run("evaluate", "broken").err
    assert "seed = 0, not 5" in refused("train", "--out", "broken", "--resume", "--set", "seed=5")
    assert "other data" in refused("train", "--out", "broken", "--resume", "--data", "sample")
    assert run("train", "--out", "broken", "--resume").code == 0
    assert torch.equal(weights("broken"), weights("whole"))


@pytest.mark.slow
def test_resuming_after_a_kill(run, folder):
    command = ["train", "--data", str(folder), "--set", "epochs=12"]
    run(*command, "--out", "whole")
    script = SCRIPTS / "train_mnist.py"
    arguments = [sys.executable, script, *command[1:], "--out", "killed"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("epoch 1/"))
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "Resuming" in run(*command, "--out", "killed", "--resume").err
    assert torch.equal(weights("killed"), weights("whole"))


def test_two_runs_cannot_share_a_folder(refused, tmp_path):
    with run_folder.lock_folder(tmp_path / "busy"):
        assert "another run" in refused("train", "--out", "busy")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--set", "lerning_rate=3"], "did you mean 'learning.learning_rate'"),
        (["train", "--set", "dt=-1"], "model.dt should be greater than 0, but is -1"),
        (["train", "--set", "epochs=many"], "epochs should be a valid integer"),
        (["train", "--set", "epochs"], "key=value"),
        (["train", "--set", "duration=5"], "target_start"),
        (["train", "--set", "classes=3"], "has the label 9"),
        (["train", "--set", "filters=[[[1.0],[1.0,2.0]]]"], "rectangles"),
        (["train", "mnsit"], "did you mean 'mnist'"),
        (["train", "--data", "nowhere"], "there is no nowhere"),
        (["evaluate", "papper"], "did you mean 'paper'"),
        (["evaluate", "."], "--out folder"),
    ],
)
def test_mistakes_get_one_line_and_leave_no_run(arguments, message, refused):
    assert message in refused(*arguments)
    assert not list(Path().glob("runs/*"))


def test_an_absent_gpu(refused, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "--device cpu" in refused("train", "--device", "cuda")


def test_bad_checkpoints(run, refused, folder):
    run("train", "--data", folder, "--set", "epochs=1", "--out", "run")
    content = Path("run", FILE_NAME).read_bytes()
    for length in (0, 5, 200, len(content) - 1):
        Path("cut").write_bytes(content[:length])
        assert "truncated" in refused("evaluate", "cut")
    Path("new").write_bytes(content.replace(b'"format_version":"1"', b'"format_version":"9"'))
    assert "upgrade" in refused("evaluate", "new")
    safetensors.torch.save_file({"weight": torch.ones(2)}, "foreign")
    assert "no recipe" in refused("evaluate", "foreign")
    torch.save({"weight": torch.ones(2)}, "pickled")
    assert "with torch.load" in refused("evaluate", "pickled")
