import pytest
import torch
from torch.testing import assert_close

import snntorchlite as snn


@pytest.mark.parametrize(("size", "shape"), [(3, (2, 3)), ((3, 1, 1), (2, 3, 4, 5)), ((), (2,))])
def test_in_training_it_is_the_gaussian_sum_over_past_steps(size, shape):
    layer, x = snn.LearnedDelay(size, 8.0, dt=2.0, width=1.5), torch.randn(9, *shape)
    weights = [torch.exp(-((2.0 * k - layer.delay) ** 2) / (2 * 1.5**2)) for k in range(5)]
    line = torch.cat([torch.zeros(4, *shape), x])
    expected = sum(g * line[4 - k : 13 - k] for k, g in enumerate(weights)) / sum(weights)
    assert_close(output := layer(x), expected)
    grad = torch.randn_like(x)
    assert_close(*(torch.autograd.grad(y, layer.delay, grad) for y in (output, expected)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_it_streams_in_training_too(dtype):
    layer, x = snn.LearnedDelay(3, 6.0), torch.rand(20, 2, 3).to(dtype)
    state, pieces = None, []
    for piece in x.split([7, 0, 1, 12]):
        output, state, _ = layer.run(piece, state)
        pieces.append(output)
    assert_close(torch.cat(pieces), layer(x))
    assert_close(layer.step(x[0], None)[0], pieces[0][0])


def test_delays_are_learned_and_end_as_whole_steps():
    wanted, x = torch.tensor([0.0, 3.0, 7.0, 10.0]), (torch.rand(200, 8, 4) < 0.2).float()
    layer, target = snn.LearnedDelay(4, 10.0), snn.Delay(wanted)(x)
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.2)
    for width in torch.logspace(0.7, -0.5, 150).tolist():
        layer.width = width
        optimiser.zero_grad()
        (layer(x) - target).square().mean().backward()
        optimiser.step()
    assert torch.equal(layer.eval()(x), target)
    assert 0 <= layer.delay.min() <= layer.delay.max() <= 10


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="LearnedDelay"):
        snn.Delay(torch.nn.Parameter(torch.ones(3)))
    with pytest.raises(ValueError, match="at least dt = 10"):
        snn.LearnedDelay(3, 5.0, dt=10.0)
    with pytest.raises(ValueError, match="does not broadcast"):
        snn.LearnedDelay(3, 5.0)(torch.ones(2, 2, 4))
