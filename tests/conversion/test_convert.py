import copy
import io

import pytest
import torch
import torchvision
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import snntorchlite as snn
from snntorchlite import data


class Written(nn.Module):
    """Layers for a `forward` that is given as a function."""

    def __init__(self, forward):
        super().__init__()
        self.a, self.b = nn.Conv2d(2, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1, groups=2)
        self.wide, self.point = nn.Conv2d(8, 4, 3, padding=1), nn.Conv2d(4, 4, 1)
        self.norm, self.wide_norm = nn.BatchNorm2d(4), nn.BatchNorm2d(8)
        self.relu, self.dropout = nn.ReLU(inplace=True), nn.Dropout()
        self.small, self.large = nn.Linear(4, 3), nn.Linear(64, 3)
        self.written = forward
        for norm in (self.norm, self.wide_norm):
            norm.weight.data = torch.tensor([1.5, -0.7, 0.8, -1.2]).repeat(norm.num_features // 4)
            norm.bias.data.uniform_(-0.2, 0.4)
            norm.running_mean.normal_(0, 0.2)
            norm.running_var.uniform_(0.3, 1)

    def forward(self, x):
        return self.written(self, x)

    def head(self, x):
        return self.large(F.adaptive_avg_pool2d(x, 4).flatten(1))


def residual(m, x):
    x = m.relu(m.a(x))
    out = m.norm(m.b(x))
    out += x
    return m.small(m.relu(out).mean((2, 3)))


def preactivated(m, x):
    x = m.a(x)
    x = x + m.b(m.norm(x).relu())
    return m.head(F.relu(m.norm(x + m.point(x.relu()))))


def dense_block(m, x):
    x = m.a(x).relu()
    both = torch.cat([x, m.b(x).relu_()], 1)
    return m.head(F.relu(m.wide(both)) + F.relu(m.wide(F.relu(m.wide_norm(both)))))


def by_shape(m, x):
    if x.dim() == 3 or len(x) == 0:
        raise ValueError
    count, channels, *_ = (x := F.max_pool2d(torch.relu(m.a(x)), 2)).shape
    m.peak = x.max()  # only logged
    return m.large(m.dropout(x.view(count, channels * 16).contiguous()))


def padded_shortcut(m, x):
    x = m.a(x).relu()
    both = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, 2, 2)) + torch.cat(m.b(x).chunk(2, 2), 1)[..., :4]
    return m.head(m.wide(both.relu()).relu())


FORWARDS = {
    "residual": residual,
    "preactivated": preactivated,
    "concatenated": dense_block,
    "by-shape": by_shape,
    "sliced": padded_shortcut,
    "pool-first": lambda m, x: m.large(F.relu(m.norm(F.max_pool2d(m.a(x), 2))).view(-1, 64)),
    "norm-after-relu": lambda m, x: m.head(m.b(F.max_pool2d(m.norm(m.a(x).relu()), 2)).relu()),
    "relu6": lambda m, x: m.head(m.b(F.relu6(20 * m.a(x)) / 6).clamp(min=0)),
    "normalising": lambda m, x: m.head(nn.ReLU6()(m.a((x - torch.tensor([[[0.5]], [[-1]]])) / 2))),
    "padded-pool": lambda m, x: m.large(F.avg_pool2d(m.norm(m.a(x)), 3, 2, 1).relu().flatten(1)),
    "global-max": lambda m, x: m.small(F.adaptive_max_pool2d(m.a(x).relu(), 1).squeeze()),
    "two-pools": lambda m, x: m.head(
        F.max_pool2d(h := F.max_pool2d(m.a(x).relu(), 2), 3, 1, 1) + m.b(h).relu()
    ),
    "reductions": lambda m, x: m.small(
        F.dropout(m.a(x - torch.ones(8).to(x)).relu(), 0).max(3)[0].sum(2)
    ),
    "tokens": lambda m, x: m.small(m.a(x).relu().permute(0, 2, 3, 1)).relu(),
    "log-softmax": lambda m, x: F.log_softmax(20 * m.head(m.a(x).relu()), dim=1),
    "embedding": lambda m, x: F.normalize(m.head(m.a(x).relu())),
    "sigmoid": lambda m, x: torch.sigmoid(20 * m.head(m.a(x).relu()))[:, 0],
}


def samples(count=64):
    return torch.randn(count, 2, 8, 8)


def error(ann, net, x, steps):
    with torch.no_grad():
        wanted = copy.deepcopy(ann).eval()(x)
        found = net(x.expand(steps, *x.shape)).mean(0)
    assert found.shape == wanted.shape
    return ((found - wanted).norm() / (wanted - wanted.mean(0)).norm()).item()


@pytest.mark.parametrize("name", FORWARDS)
def test_the_mean_output_approaches_the_anns(name):
    ann, x = Written(FORWARDS[name]), samples()
    before = copy.deepcopy(ann.state_dict())
    net = snn.convert(ann, x, steps=1000)
    assert error(ann, net, x[:8], 1000) < min(0.03, error(ann, net, x[:8], 20) / 5)
    assert_close(ann.state_dict(), before, rtol=0, atol=0)
    assert ann.training


@pytest.mark.parametrize("name", ["residual", "concatenated", "by-shape", "sliced", "log-softmax"])
def test_it_streams_and_saves_and_its_weights_take_spikes(name):
    net, x = (
        snn.convert(ann := Written(FORWARDS[name]), samples()),
        samples(3).expand(12, -1, -1, -1, -1),
    )
    with snn.backend("fused"):
        whole, first = net(x), snn.run(net, x[:5])
    assert_close(
        torch.cat([first.spikes, snn.run(net, x[5:], first.state).spikes]), whole, rtol=0, atol=1e-4
    )
    assert_close(net.step(x[5], first.state)[0], whole[5], rtol=0, atol=1e-4)
    other = snn.convert(ann, 3 * samples())
    other.load_state_dict(net.state_dict())
    assert torch.equal(other(x), whole)
    torch.save(net, file := io.BytesIO())
    assert torch.equal(torch.load(io.BytesIO(file.getvalue()), weights_only=False)(x), whole)
    inputs = []
    for layer in [m for m in net.modules() if isinstance(m, nn.Conv2d)][1:]:
        layer.register_forward_pre_hook(lambda _, given: inputs.append(given[0].unique().tolist()))
    net(x)
    assert all(values == [0, 1] for values in inputs)


def test_a_skip_is_the_same_when_it_is_recorded():
    net, x = snn.convert(Written(residual), samples()), samples(16).view(8, 2, 2, 8, 8)
    (path,) = (path for path, _ in net.named_modules() if path.endswith("relu_2_scale"))
    output, _, traces = snn.run(net, x, record=[path])
    assert torch.equal(output, net(x))
    assert traces[path].shape == (8, 2, 4, 8, 8)


def test_a_max_pool_of_spikes_gives_the_greatest_count():
    ann = Written(lambda m, x: torch.cat([F.max_pool2d(y := m.a(x).relu(), 2), y[:, :, :4, :4]], 1))
    net, x = snn.convert(ann, samples()), samples(16).view(8, 2, 2, 8, 8)
    paths = {path.rpartition(".")[2]: path for path, _ in net.named_modules()}
    spikes, pooled = snn.run(
        net, x, record=[paths["relu"], paths["max_pool2d_change"]]
    ).traces.values()
    assert pooled.unique().tolist() == [0, 1]
    assert torch.equal(pooled.sum(0), F.max_pool2d(spikes.sum(0), 2))


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda m, x: F.gelu(m.a(x)), r"gelu in Written.forward, at test_convert.py line \d+"),
        (lambda m, x: m.a(x).relu() if x.mean() > 0 else x, "a branch on data in Written.forward"),
        (lambda m, x: m.a(x).relu() * x.sum().item(), "a branch on data"),
        (lambda m, x: (y := m.a(x).relu()) @ y, "matmul.*attention"),
        (lambda m, x: F.scaled_dot_product_attention(x, x, x).relu(), "attention has no"),
        (lambda m, x: m.b(m.a(x).relu().sigmoid()), "sigmoid.*only as the last"),
        (lambda m, x: (y := m.a(x)) * y.relu(), "product of two activations"),
        (lambda m, x: m.a(x).relu() - m.a(x).mean(0), "mean in"),
        (lambda m, x: m.a(x).relu().flip(0), "mixes samples"),
        (lambda m, x: m.a(x).relu().cumsum(0), "cumsum.*mixes samples"),
        (lambda m, x: m.a(x).relu().amax(1), "amax in"),
        (lambda m, x: m.a(x).relu().abs().round(), "abs in"),
        (lambda m, x: m.a(x).relu().clamp(-100, 100), "clamp in"),
        (lambda m, x: m.b(m.a(x).clamp(max=1)).relu(), "clamp in"),
        (lambda m, x: torch.stack([h := m.a(x).relu(), h]), "batch first"),
        (lambda m, x: m.a(x + torch.randn(8, 8)).relu(), "random numbers"),
        (lambda m, x: [(h := m.a(x)).flatten(1), h.relu_()][0].relu(), "writes to a view"),
        (lambda m, x: (m.a(x).relu(), x), "returns a tuple"),
        (lambda m, x: m.a(x), "no ReLU"),
    ],
)
def test_what_has_no_spiking_form_is_refused(forward, message):
    with pytest.raises(ValueError, match=message):
        snn.convert(Written(forward), samples(4))


def test_a_refused_layer_is_named_by_its_path():
    inner = nn.Sequential(nn.ReLU(), nn.TransformerEncoderLayer(8, 2, 8, batch_first=True))
    with pytest.raises(ValueError, match=r"in 1\.1\.self_attn \(MultiheadAttention\): attention"):
        snn.convert(nn.Sequential(nn.Linear(8, 8), inner), torch.randn(4, 5, 8))


def test_no_name_hides_a_layer():
    names = ["fc", "run", "fc_scale", "step", "output"]
    layers = [nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 6), nn.ReLU(), nn.Linear(6, 6)]
    ann, x = nn.Sequential(nn.BatchNorm1d(6)), torch.randn(64, 6)
    ann[0].bias.data += 1
    for name, layer in zip(names, layers, strict=True):
        ann.add_module(name, layer)
    assert error(ann, snn.convert(ann, x, steps=1000), x, 1000) < 0.03


def test_weights_after_weights_are_named():
    with pytest.warns(UserWarning, match="take a current, not spikes: point"):
        snn.convert(Written(lambda m, x: m.point(m.b(m.a(x).relu()))), samples(4))


def test_pruned_and_parametrised_weights_in_float64():
    ann = Written(residual).double()
    prune.l1_unstructured(ann.a, "weight", 0.5)
    weight_norm(ann.small)
    x = samples().double()
    with torch.inference_mode():
        net = snn.convert(ann, x, steps=1000)
    assert_close(
        net(x[:4].expand(1000, -1, -1, -1, -1)).mean(0), ann.eval()(x[:4]), rtol=0, atol=3e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet18", "squeezenet1_1"])
def test_torchvisions_models(name):
    ann, x = getattr(torchvision.models, name)(num_classes=5), torch.randn(2, 3, 32, 32)
    if name == "squeezenet1_1":  # it ends in a ReLU, which may otherwise be silent
        ann.classifier[1].bias.data.fill_(0.05)
    torch.optim.swa_utils.update_bn([torch.randn(16, 3, 32, 32)], ann)
    report = snn.conversion_report(ann, snn.convert(ann, x, steps=128), x, steps=128)
    assert report.output_error[-1] < min(0.3, report.output_error[7] / 2)


def test_any_loader_gives_what_its_tensor_gives():
    ann, x = Written(residual), samples(40)
    pairs = TensorDataset(x, torch.zeros(40))
    expected = snn.convert(ann, x).state_dict()
    for given in (
        DataLoader(pairs, 7),
        pairs,
        ({"image": part} for part in x.split(9)),
        x.numpy(),
        [x, torch.zeros(40)],
    ):
        assert_close(snn.convert(ann, given).state_dict(), expected)
    with pytest.raises(ValueError, match="no samples"):
        snn.convert(ann, [])


def test_samples_are_drawn_from_all_and_bounded():
    from snntorchlite.conversion.calibration_samples import draw_samples

    kept = draw_samples(torch.arange(50_000.0)[:, None].split(100), nn.Identity())
    assert (len(kept.unique()), kept.mean()) == (1024, pytest.approx(25_000, rel=0.06))


def test_nir_holds_the_same_spikes(tmp_path):
    nir = pytest.importorskip("nir")
    ann = Written(lambda m, x: residual(m, 2 * x - 1))
    ann.b = nn.Conv2d(4, 4, 3, padding=1)
    net, x = snn.convert(ann, samples()), samples(2).expand(20, -1, -1, -1, -1)
    nir.write(tmp_path / "net.nir", snn.nir.to_nir(net, x.shape[2:]))
    assert_close(snn.nir.from_nir(nir.read(tmp_path / "net.nir"))(x), net(x), rtol=0, atol=1e-4)
    for name, lacking in [
        ("by-shape", "MaxPool2d"),
        ("concatenated", "concat"),
        ("log-softmax", "softmax"),
    ]:
        with pytest.raises(ValueError, match=f"has no {lacking}"):
            snn.nir.to_nir(snn.convert(Written(FORWARDS[name]), samples(4)), x.shape[2:])


@pytest.mark.slow
def test_a_trained_network_keeps_its_accuracy_and_can_be_tuned(digits):
    """The ANN is trained well, because a weak one has near ties that any small error reverses."""
    pixels, train_labels = data.read_split(data.SAMPLE, "train")
    train_x, x, labels = pixels[:, None] / 128 - 1, digits.pixels[:, None] / 128 - 1, digits.labels
    ann = nn.Sequential(
        *(nn.Conv2d(1, 8, 5, 2), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(288, 32), nn.ReLU(), nn.Linear(32, 10)),
    )

    def fit(model, output_of, rate, count, epochs):
        parts = torch.arange(count).repeat(epochs).split(100)
        # Without weight decay, a nearly dead ReLU keeps its weights and gets a low threshold.
        # Converted, they are ten times the others, and make the whole layer's 6-bit step coarse.
        optimiser, losses = torch.optim.Adam(model.parameters(), rate, weight_decay=3e-3), []
        schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.0, len(parts))
        for part in parts:
            optimiser.zero_grad()
            (loss := F.cross_entropy(output_of(train_x[part]), train_labels[part])).backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        return sum(losses[:10]), sum(losses[-10:])

    fit(ann, ann, 0.02, count=7000, epochs=3)
    net, test = snn.convert(ann, train_x[:1000]), x.expand(32, -1, -1, -1, -1)
    report = snn.conversion_report(ann, net, x, labels)
    assert report.ann_accuracy == (ann.eval()(x).argmax(1) == labels).double().mean()
    assert report.accuracy[7] == (net(test[:8]).mean(0).argmax(1) == labels).double().mean()
    assert report.accuracy[-1] > report.ann_accuracy - 0.01 > 0.8
    first, second = report.layers.values()
    assert first.clipping < first.own == pytest.approx(first.total, rel=0.01)
    assert second.own < second.total < 0.2
    assert "layer6" in str(report)
    assert len(snn.plot.accuracy_over_steps(report).lines[0].get_xdata()) == 32
    rates = [layer.rate for layer in snn.conversion_report(ann, net, x[:200]).layers.values()]
    activity = snn.activity(net, test[:, :200])
    assert [layer.rate for layer in activity.layers.values()] == pytest.approx(rates, rel=0.01)
    assert snn.conversion_report(ann, snn.quantize(net, 6), x).agreement[-1] > 0.97
    before, after = fit(
        net, lambda x: net(x.expand(2, *x.shape)).mean(0), 0.002, count=1000, epochs=5
    )
    assert after < 0.7 * before
