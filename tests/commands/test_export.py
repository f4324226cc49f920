"""The `export` command, from a shipped model or a user's run to a compiled program."""

import json
import re
import shutil
from pathlib import Path

import pytest

from scripts.benchmarks.c_runner import STRICT, call
from tests.export.agreement import needs_compiler
from tests.recordings import save_rows, waves


def build(folder, name, program):
    call(["cc", *STRICT, f"{name}.c", f"{name}_{program}.c", "-lm", "-o", program], Path(folder))
    return str(Path(folder, program).resolve())


@needs_compiler
def test_a_series_model_labels_files_as_predict_does(run):
    x, y = waves(42, channels=2)
    for number, (item, label) in enumerate(zip(50 * x + 300, y, strict=True)):
        save_rows(Path("own", ["slow", "fast"][label], f"{number}.csv"), item, ["a", "b"])
    run("train", "series", "--data", "own", "--set", "neurons=120")
    printed = run("export", "runs/series", "--to", "c", "--out", "out", "--name", "wave").out
    assert re.search(r"Flash: [\d.]+ kB.*\nRAM: +[\d.]+ kB", printed)
    header = Path("out/wave.h").read_text()
    assert "The inputs are a, b" in header
    assert " ms" not in header  # the files say nothing about the sample rate

    example = build("out", "wave", "example")
    files = [str(path) for path in sorted(Path("own").glob("*/?.csv"))]
    results = json.loads(run("predict", "runs/series", *files, "--json").out)
    assert {result["name"] for result in results} == {"slow", "fast"}
    for file, result in zip(files, results, strict=True):
        assert call([example, file], Path()) == f"{result['label']} {result['name']}\n"

    shutil.rmtree("own")  # the self-test then gets made-up input
    run("export", "runs/series", "--to", "c", "--out", "out", "--name", "wave")
    assert "passed" in call([build("out", "wave", "selftest")], Path())


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("name", ["decay", "deep", "ecg", "learned", "mnist", "speech", "stdp"])
def test_a_shipped_model_passes_its_self_test(name, run):
    assert not run("export", name, "--to", "c", "--out", "out").code
    build("out", "model", "example")
    assert "passed" in call([build("out", "model", "selftest")], Path())


@pytest.mark.slow
def test_an_onnx_step_takes_one_sample(run):
    onnxruntime = pytest.importorskip("onnxruntime")
    run("export", "ecg", "--to", "onnx", "--out", "ecg.onnx")
    first = onnxruntime.InferenceSession("ecg.onnx").get_inputs()[0]
    assert (first.name, first.shape) == ("input", [1, 4])


def test_mistakes(refused):
    Path("file").write_text("my notes")
    start = "export", "ecg", "--to"
    assert "file is a file" in refused(*start, "c", "--out", "file")
    assert "cannot start an identifier" in refused(*start, "c", "--out", "a", "--name", "1st")
    assert "only for --to c" in refused(*start, "onnx", "--out", "a", "--name", "heart")
    assert "use --name heart" in refused(*start, "c", "--out", "heart.c")
    assert "nowhere" in refused(*start, "c", "--out", "a", "--data", "nowhere")
    assert [path.name for path in Path().iterdir()] == ["file"]
