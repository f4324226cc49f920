"""torchvision's networks, and an attention block, as spiking networks."""

import copy
import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torchvision import models

import snntorchlite as snn


def lif():
    return snn.LIF.from_decay(0.5)


class Rectifier(snn.Neuron):
    def initial_state(self, x):
        return {}

    def step(self, x, state):
        return x.relu(), state


def vgg():
    with torch.device("meta"):  # its own classifier has 120 million weights
        net = models.vgg11_bn()
    net.features = models.vgg.make_layers([4, "M", 8, "M"], batch_norm=True)
    net.classifier = nn.Sequential(nn.Linear(392, 9), nn.ReLU(True), nn.Dropout(), nn.Linear(9, 3))
    return net


def bottlenecks():
    return models.ResNet(models.resnet.Bottleneck, [1, 1, 1, 1], width_per_group=4)


@pytest.mark.parametrize("build", [vgg, bottlenecks])
def test_with_relus_for_neurons_each_step_is_the_anns_output(build):
    ann, x = build().eval(), torch.randn(3, 2, 3, 16, 16)
    net = snn.spiking(build().eval(), Rectifier)
    net.load_state_dict(ann.state_dict())
    with snn.backend("fused"):
        assert_close(net(x), torch.stack([ann(x_t) for x_t in x]), rtol=1e-4, atol=1e-4)


def test_its_own_state_dict_and_its_whole_module_come_back():
    ann, x = vgg(), torch.randn(3, 2, 3, 8, 8)
    net, other = (
        snn.spiking(ann, lambda d=decay: snn.LIF.from_decay(nn.Parameter(torch.tensor(d)))).eval()
        for decay in (0.9, 0.1)
    )
    other.load_state_dict(net.state_dict())
    other.load_state_dict(ann.state_dict())
    assert other.features[2].decay.item() == pytest.approx(0.9)
    torch.save(net, file := io.BytesIO())
    for duplicate in (
        copy.deepcopy(net),
        torch.load(io.BytesIO(file.getvalue()), weights_only=False),
    ):
        assert_close(duplicate(x), net(x))
    assert_close(snn.Sequential(net).step(x[0], None)[0], net(x[:1])[0])
    assert isinstance(ann.features[2], nn.ReLU)
    assert isinstance(net.classifier[2], snn.Dropout)


def test_what_cannot_spike_is_named():
    class Functional(nn.Sequential):
        def forward(self, x):
            return nn.functional.relu(super().forward(x))

    with pytest.warns(UserWarning, match=r"analogue: 2, relu\(\) in 1"):
        snn.spiking(nn.Sequential(nn.ReLU(), Functional(nn.Linear(2, 2)), nn.GELU()), lif)
    with pytest.raises(ValueError, match=r"no nn\.ReLU"):
        snn.spiking(Functional(nn.Linear(2, 2)), lif)
    with pytest.raises(TypeError, match="lambda"):
        snn.spiking(vgg(), lif())
    net = snn.spiking(vgg(), lif)
    with pytest.raises(ValueError, match="ConstantEncoder"):
        net(torch.rand(2, 3, 8, 8))
    with pytest.raises(RuntimeError, match="whole network"):
        net.features(torch.rand(2, 3, 8, 8))


class Attention(nn.Module):
    """Spiking self-attention among the rows of an image."""

    def __init__(self, width=32):
        super().__init__()
        self.embed, self.head = nn.Linear(28, width), nn.Linear(28 * width, 10)
        self.q, self.k, self.v = (nn.Linear(width, width) for _ in "qkv")
        self.lif, self.heads, self.mix = lif(), lif(), lif()

    def forward(self, x):
        tokens = self.lif(self.embed(x[:, :, 0]))
        projections = [layer(tokens) for layer in (self.q, self.k, self.v)]
        folded = (p.unflatten(3, (2, -1)).transpose(2, 3).flatten(1, 2) for p in projections)
        q, k, v = map(self.heads, folded)  # [T, batch · heads, tokens, features]
        mixed = (q @ k.mT @ v / 8).unflatten(1, (-1, 2)).transpose(2, 3).flatten(3)
        return self.head((tokens + self.mix(mixed)).flatten(2))


def resnet18():
    ann = models.resnet18(num_classes=10)
    ann.conv1 = nn.Conv2d(1, 64, 7, 2, 3, bias=False)
    return snn.spiking(ann, lif)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "batches", "least"), [(resnet18, 30, 0.3), (Attention, 60, 0.7)])
@pytest.mark.filterwarnings("ignore:no scale")
def test_it_trains_streams_and_reports(build, batches, least, digits):
    def encoded(pixels):
        return snn.ConstantEncoder()(pixels[:, None], 2)

    net, (images, labels) = build(), snn.mnist_sample()
    if build is Attention:  # batch norm does that for the other
        snn.initialize(net, encoded(images[:8]), 0.2)
    optimiser = torch.optim.Adam(net.parameters(), 3e-3, fused=True)
    for x, y in zip(images[: 32 * batches].split(32), labels.split(32), strict=False):
        optimiser.zero_grad()
        snn.losses.potential_loss(net(encoded(x)), y).backward()
        optimiser.step()
    torch.optim.swa_utils.update_bn([encoded(images[:128])], net)  # so few steps leave it behind
    x = encoded(digits.pixels[:200])
    with torch.no_grad():
        assert (net.eval()(x).mean(0).argmax(1) == digits.labels[:200]).float().mean() > least
        net, x = net.double(), x[:, :4].double()
        report = snn.activity(net, x)
        whole, first = (snn.run(net, part, record=list(report.layers)) for part in (x, x[:1]))
        second = snn.run(net, x[1:], first.state, list(report.layers))
    assert len(report.layers) == len(whole.state) == (17 if build is resnet18 else 5)
    for name, spikes in whole.traces.items():
        assert torch.equal(torch.cat([first.traces[name], second.traces[name]]), spikes)
        spikes = spikes.reshape(2, 4, -1)
        expected = spikes.shape[2], spikes.mean(), (spikes.sum((0, 1)) == 0).double().mean()
        assert report.layers[name] == pytest.approx(tuple(map(float, expected)))
    if build is Attention:
        assert report.synaptic_operations >= 3 * 32 * whole.traces["lif"].sum() / 4


def test_an_interrupt_leaves_nothing_behind():
    def interrupt(*_):
        raise KeyboardInterrupt

    net = snn.spiking(vgg(), lif)
    with net.classifier.register_forward_hook(interrupt), pytest.raises(KeyboardInterrupt):
        net(torch.rand(2, 2, 3, 8, 8))
    assert lif()(torch.rand(2, 2, 4, 4, 3).permute(0, 1, 4, 2, 3)).is_contiguous()
