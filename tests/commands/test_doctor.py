import re
from pathlib import Path

import pytest
import torch

import snntorchlite as snn
from scripts.benchmarks.cuda_route import counting
from snntorchlite.backends import selected_backend
from snntorchlite.commands import doctor, doctor_checks
from tests import routes


@pytest.mark.slow
def test_it_reports_the_machine_and_every_kind_of_kernel(run):
    code, out, _ = run("doctor", "--device", "cpu")
    assert code == 0
    assert f"torch {torch.__version__}" in out
    assert f"{Path.home()}/" not in out
    for kind in doctor_checks.ON_ANY_DEVICE | doctor_checks.ON_THE_CPU:
        assert re.search(rf"^{kind} +ok .* ms .* ms ", out, re.MULTILINE)


def test_it_names_what_is_wrong_or_fails_and_goes_on(run, monkeypatch):
    jobs = {
        "wrong": lambda device: lambda: [torch.ones(9) + (selected_backend() == "fused")],
        "silent": lambda device: lambda: [torch.zeros(9)],
        "broken": lambda device: lambda: [snn.LIF()(torch.ones(2, 2))],
    }
    monkeypatch.setattr(doctor, "ON_ANY_DEVICE", jobs)
    monkeypatch.setattr(doctor, "ON_THE_CPU", {})
    routes.without_triton(monkeypatch)
    code, out, _ = run("doctor", "--device", "cpu")
    assert code == 1
    assert re.search(
        "wrong +WRONG.*\nsilent +WRONG.*\nbroken +FAILED.*Triton is not installed", out
    )


@pytest.mark.parametrize("kind", doctor_checks.ON_ANY_DEVICE)
@pytest.mark.triton
def test_a_gpus_checks_pass_on_its_route(kind):
    with counting():
        is_right, line = doctor._run_check(
            kind, doctor_checks.ON_ANY_DEVICE[kind], torch.device("cpu")
        )
    assert is_right, line
