import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import snntorchlite as snn
from snntorchlite.synapses.delay_line import DelayLine
from snntorchlite.training.learners import ridge


@given(st.lists(st.integers(0, 12), min_size=1, max_size=5), st.integers(1, 10))
def test_a_delay_line_is_a_delay_for_each_tap(taps, chunk_steps):
    x = torch.randn(10, 2, 3)
    line = DelayLine(torch.tensor(taps), dt=0.1)
    outputs, state = [], None
    for chunk in x.split(chunk_steps):
        output, state, _ = line.run(chunk, state)
        outputs.append(output)
    expected = torch.stack([snn.Delay(float(tap))(x) for tap in taps], dim=2)
    assert torch.equal(torch.cat(outputs), expected)


@pytest.mark.parametrize(("count", "width"), [(12, 30), (30, 6)])
def test_ridge_regression_equals_the_normal_equations(count, width, monkeypatch):
    monkeypatch.setattr(ridge, "_PENALTIES", [0.1])
    features, labels = torch.rand(count, width, dtype=torch.float64), torch.arange(count) % 3
    x = ((features - features.mean(0)) / features.std(0, correction=0)).numpy()
    x = np.c_[x, np.ones(count)]
    targets = 2 * np.eye(3)[labels] - 1
    penalty = np.diag([0.1 * width] * width + [0])

    def solve(rows):
        return np.linalg.solve(x[rows].T @ x[rows] + penalty, x[rows].T @ targets[rows])

    left_out = [x[row] @ solve(np.arange(count) != row) for row in range(count)]
    weight, bias, accuracy = ridge.fit_ridge(features, labels, 3)
    assert_close(features @ weight.T + bias, torch.tensor(x @ solve(slice(None))))
    assert accuracy == pytest.approx(np.mean(np.argmax(left_out, 1) == labels.numpy()))
