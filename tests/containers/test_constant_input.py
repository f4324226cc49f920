"""Input that is expanded over time gives what its copy gives."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import snntorchlite as snn


class Viewing(nn.Module):
    def __init__(self):
        super().__init__()
        self.lif = snn.LIF.from_decay(0.9)

    def forward(self, x):
        return self.lif(x.view(-1).mul(2).view(x.shape))


LAYERS = {
    "nothing": nn.Identity,
    "batch-norm": lambda: nn.BatchNorm1d(8),
    "cumulative-norm": lambda: nn.BatchNorm1d(8, momentum=None),
    "untracked-norm": lambda: nn.BatchNorm1d(8, track_running_stats=False),
    "in-place": lambda: nn.ReLU(inplace=True),
    "dropout": lambda: nn.Dropout(inplace=True),
    "nested": lambda: snn.Residual(nn.ReLU(inplace=True), snn.LIF.from_decay(0.9)),
    "own-module": Viewing,
}


@pytest.mark.parametrize("batch", [1, 3])
@pytest.mark.parametrize("layer", LAYERS.values(), ids=list(LAYERS))
def test_outputs_gradients_and_statistics(layer, batch, float64):
    """In float64, because batch norm magnifies rounding where a few samples are nearly equal."""
    net, x = snn.Sequential(nn.Linear(8, 8), layer()), torch.rand(batch, 8).expand(9, -1, -1)
    results = []
    for model, steps in ((copy.deepcopy(net), x), (net, x.contiguous())):
        torch.manual_seed(1)
        model(steps)
        output = model(steps).view(-1).mul(torch.rand(x.numel()))
        results.append(
            [output, torch.autograd.grad(output.sum(), model[0].weight), model.state_dict()]
        )
    assert_close(*results)


def test_the_first_layers_run_once_unless_a_hook_would_see_it(monkeypatch):
    net, x, sizes = snn.Sequential(nn.Linear(5, 4), snn.LIF()), torch.rand(3, 5).expand(9, 3, 5), []
    forward = nn.Linear.forward
    monkeypatch.setattr(nn.Linear, "forward", lambda *a: sizes.append(len(a[1])) or forward(*a))
    net(x)
    for register in (
        net[0].register_forward_hook,
        net[0].register_forward_pre_hook,
        net[0].register_full_backward_hook,
        nn.modules.module.register_module_forward_hook,
    ):
        with register(lambda *_: None):
            net(x)
    assert sizes == [3, 27, 27, 27, 27]
    assert snn.activity(net, x) == snn.activity(net, x.contiguous())


def test_an_exported_graph_reads_every_step():
    net, x = snn.Sequential(nn.Linear(8, 16), snn.LIF.from_decay(0.9)), 2 * torch.rand(3, 2, 8)
    exported = torch.export.export(net, (snn.ConstantEncoder()(x[0], 3),)).module()
    assert torch.equal(exported(x), net(x))
