"""Compares exported C with PyTorch, and forgives only what rounding at a threshold explains."""

import copy
import shutil
import sys

import pytest
import torch

import snntorchlite as snn
from scripts.benchmarks.c_runner import Runner

SANITIZED = ["-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]

needs_compiler = pytest.mark.skipif(
    sys.platform == "win32" or not (shutil.which("cc") and shutil.which("c++")),
    reason="needs cc and c++, with their sanitizers",
)


def run_in_c(net, x, folder, options=SANITIZED):
    """The exported network's output for x [T, batch, ...], as [T, batch, values]."""
    snn.export.to_c(net, x, folder)
    results = Runner(folder, options).run_sequences(x.unbind(1))
    return torch.stack([result.values.view(len(x), -1) for result in results], 1)


@torch.no_grad()
def run_in_pytorch(net, x):
    with snn.backend("reference"):
        output = copy.deepcopy(net).eval()(x.clone())
    return output.reshape(*x.shape[:2], -1).float()


def count_equal_steps(output, expected):
    """For each sample, the number of steps before the first difference."""
    tolerance = 1e-4 * expected.abs().max().item()
    is_equal = output.isclose(expected, rtol=1e-3, atol=tolerance).all(2)
    return is_equal.cumprod(0).sum(0)


@torch.no_grad()
def count_stable_steps(net, x, expected):
    """For each sample, the steps that a few rounding errors in input and weights leave alone."""
    counts = []
    for _ in range(16):
        shaken, shaken_x = copy.deepcopy(net), x.clone()
        for values in (shaken_x, *shaken.parameters()):
            values *= 1 + 2e-6 * torch.randn_like(values)
        counts.append(count_equal_steps(run_in_pytorch(shaken, shaken_x), expected))
    return torch.stack(counts).amin(0)


def assert_c_matches(net, x, folder, options=SANITIZED):
    expected = run_in_pytorch(net, x)
    equal_steps = count_equal_steps(run_in_c(net, x, folder, options), expected)
    if (equal_steps < len(x)).any():
        assert (equal_steps >= count_stable_steps(net, x, expected)).all()
        assert equal_steps.float().mean() > len(x) / 2
    return expected
