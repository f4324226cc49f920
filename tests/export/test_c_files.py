"""The files of an export to C: their interface, their names, and what happens when it fails."""

import re
import subprocess

import pytest
import torch
from torch import nn

import snntorchlite as snn
from scripts.benchmarks.c_runner import STRICT, call
from tests.export.agreement import needs_compiler, run_in_pytorch

ODD_NAMES = ['say "*/" \\', "??/ %s\n#error", "Straße 漢 😀", "</script><!--", "\x017\\"]


def network(outputs=2):
    return snn.Sequential(nn.Linear(3, 8), snn.LIF.from_decay(0.9), nn.Linear(8, outputs))


def example():
    return 2 * torch.rand(20, 2, 3)


def build_and_run(folder, *files, compiler=("cc", *STRICT)):
    call([*compiler, *files, "-lm", "-o", "program"], folder)
    return call([str(folder / "program")], folder)


@needs_compiler
def test_two_models_link_into_one_program_in_cpp(tmp_path):
    footprints = [
        snn.export.to_c(snn.load("ecg"), torch.rand(30, 1, 4), tmp_path, "heart"),
        snn.export.to_c(network(), example(), tmp_path, "other"),
    ]
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "heart.h"\n#include "other.h"\n'
        'extern "C" int heart_selftest(heart_state *), other_selftest(other_state *);\n'
        "static heart_state a;\nstatic other_state b;\n"
        'int main() { std::printf("%d %d %zu %zu", heart_selftest(&a), other_selftest(&b), '
        "sizeof a, sizeof b); }\n"
    )
    as_cpp = ("c++", "-Wall", "-Wextra", "-Werror", "-DHEART_NO_MAIN", "-DOTHER_NO_MAIN", "-xc++")
    files = ["main.cpp", "heart.c", "other.c", "heart_selftest.c", "other_selftest.c"]
    printed = build_and_run(tmp_path, *files, compiler=as_cpp)
    assert printed == f"1 1 {footprints[0].ram} {footprints[1].ram}"


@needs_compiler
def test_there_is_no_mutable_global_and_no_dependency_but_the_math_library(tmp_path):
    snn.export.to_c(snn.load("speech"), torch.rand(9, 1, 40), tmp_path, class_names=range(10))
    call(["cc", *STRICT, "-fno-builtin", "-fno-stack-protector", "-c", "model.c"], tmp_path)
    symbols = [line.split()[-2:] for line in call(["nm", "model.o"], tmp_path).splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    math_functions = {"ceil", "cosf", "fmax", "fmaxf", "log10f", "log1pf", "rint", "sinf"}
    assert {name.lstrip("_") for kind, name in symbols if kind == "U"} <= math_functions
    text = (tmp_path / "model.h").read_text() + (tmp_path / "model.c").read_text()
    assert set(re.findall("#include (.*)", text)) == {"<stdint.h>", "<math.h>", '"model.h"'}


@needs_compiler
def test_names_stay_text(tmp_path):
    class Oddly(snn.Neuron):
        def initial_state(self, x):
            return {name: torch.zeros_like(x) for name in ("int", "τ", "a b", "a-b")}

        def step(self, x, state):
            return state["τ"], dict(zip(state, [x, state["a b"], state["a-b"], 2 * x], strict=True))

    layers = [nn.Linear(3, 5), Oddly(), snn.LIF.from_decay(0.9), snn.Delay(1.0), nn.Linear(5, 5)]
    net = snn.Sequential(**dict(zip(ODD_NAMES, layers, strict=True)))
    snn.export.to_c(net, example(), tmp_path, class_names=ODD_NAMES)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "model.h"\n'
        'int main(void) { for (int i = -1; i < 6; i++) printf("%s|", model_class_name(i)); }\n'
    )
    assert build_and_run(tmp_path, "main.c", "model.c").split("|") == ["", *ODD_NAMES, "", ""]
    assert "passed" in build_and_run(tmp_path, "model_selftest.c", "model.c")


@needs_compiler
def test_the_self_test_notices_other_weights(tmp_path):
    snn.export.to_c(network(), example(), tmp_path / "other")
    snn.export.to_c(network(), example(), tmp_path)
    assert "passed" in build_and_run(tmp_path, "model_selftest.c", "model.c")
    with pytest.raises(RuntimeError, match="The self-test FAILED"):
        build_and_run(tmp_path, "model_selftest.c", "other/model.c")


@needs_compiler
def test_the_example_program_reads_a_csv_file(tmp_path):
    net, x = network(), example()
    snn.export.to_c(net, x, tmp_path)
    call(["cc", *STRICT, "model.c", "model_example.c", "-lm", "-o", "example"], tmp_path)
    rows = [",".join(map(str, row)) for row in x[:, 0].tolist()]
    (tmp_path / "x.csv").write_bytes("\r\n".join(["x,y,z", *rows]).encode())
    lines = call([str(tmp_path / "example"), "x.csv"], tmp_path).splitlines()
    output = torch.tensor([[float(word) for word in line.split(",")] for line in lines])
    torch.testing.assert_close(output, run_in_pytorch(net, x)[:, 0], rtol=1e-4, atol=1e-5)

    wrong = subprocess.run(tmp_path / "example", input="1,2\n", capture_output=True, text=True)
    assert wrong.returncode and "a step takes 3" in wrong.stderr


class Written(nn.Module):
    def __init__(self, forward):
        super().__init__()
        self.lif, self.written = snn.LIF.from_decay(0.9), forward

    def forward(self, x):
        return self.written(self.lif(x))


class Coupled(snn.Neuron):
    def initial_state(self, x):
        return {"v": torch.zeros_like(x)}

    def step(self, x, state):
        v = state["v"].roll(1, -1) + x
        return v, {"v": v}


class Settled(snn.LeakyIntegrator):
    def initial_state(self, x):
        return {"v": x}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: snn.Recurrent(Settled(), nn.Linear(3, 3)), "move that bias"),
        (lambda: snn.Sequential(norm=nn.LayerNorm(3)), r"layer_norm in norm \(LayerNorm\)"),
        (lambda: snn.Sequential(ring=Coupled()), r"layer ring \(Coupled\): .*roll"),
        (lambda: Written(lambda x: x * x), r"mul in Written.forward, at test_c_files.py line"),
        (lambda: Written(lambda x: x.cumsum(0)), "cumsum in Written.forward"),
        (lambda: Written(lambda x: x.mean(0)), "mean in Written.forward"),
        (lambda: Written(lambda x: (x, x)), "returns a tuple"),
        (lambda: snn.Sequential(nn.Linear(4, 2)), r"fails on the first steps of the example"),
        (
            lambda: snn.Sequential(loop=snn.Recurrent(snn.LIF(), nn.GELU())),
            r"the connection of layer loop \(Recurrent\), because of gelu",
        ),
    ],
)
def test_anything_else_is_refused_by_name_and_place(build, message, tmp_path):
    with pytest.raises(ValueError, match=f"^cannot export .*{message}"):
        snn.export.to_c(build(), example(), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "my model"}, "cannot start an identifier"),
        ({"name": "math"}, "would hide the C library's header"),
        ({"class_names": ["one"]}, "2 outputs, but there are 1 class names"),
        ({"example": torch.rand(0, 1, 3)}, "not empty"),
        ({"example": torch.full((2, 1, 3), torch.nan)}, "NaN or infinity"),
    ],
)
def test_bad_arguments(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        snn.export.to_c(network(), **{"example": example(), "folder": tmp_path, **arguments})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoder", [snn.BernoulliEncoder(), snn.ConstantEncoder()], ids=str)
def test_an_encoder_is_to_be_left_out(encoder, tmp_path):
    class Encoding(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder, self.lif = encoder, snn.LIF()

        def forward(self, images):
            return self.lif(self.encoder(images.flatten(1), steps=5))

    with pytest.raises(ValueError, match=r"the encoding in encoder .* after the encoder"):
        snn.export.to_c(Encoding(), torch.rand(4, 3, 3), tmp_path)


def test_a_counter_outside_the_state_gets_a_warning(tmp_path):
    class Counting(snn.LIF):
        def step(self, x, state):
            self.steps += 1
            return super().step(x if self.steps > 50 else 0 * x, state)

    neuron = Counting()
    neuron.steps = 0
    with pytest.warns(UserWarning, match="the attribute lif.steps changes"):
        snn.export.to_c(snn.Sequential(lif=neuron), example(), tmp_path)


def test_only_an_earlier_export_is_replaced(tmp_path):
    snn.export.to_c(network(2), example(), tmp_path)
    snn.export.to_c(network(4), example(), tmp_path)
    (tmp_path / "model_example.c").write_text("int main(void) {} /* my own */")
    with pytest.raises(ValueError, match=r"model_example.c exists, and is not from an earlier"):
        snn.export.to_c(network(6), example(), tmp_path)
    assert "#define MODEL_OUTPUTS 4" in (tmp_path / "model.h").read_text()
    assert "my own" in (tmp_path / "model_example.c").read_text()
