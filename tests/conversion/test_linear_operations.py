"""Whatever is linear converts, and a converted network is right at another size, or says so."""

import io

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import snntorchlite as snn

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:no ReLU comes between")
STEPS = 100


class Around(nn.Module):
    """An operation on feature maps [batch, 4, H, W] that come after a ReLU."""

    def __init__(self, operation):
        super().__init__()
        self.first, self.second = nn.Conv2d(2, 4, 3, padding=1), nn.Conv2d(4, 4, 3, padding=1)
        self.up = nn.ConvTranspose2d(4, 6, 3, 2, 1, output_padding=1, groups=2)
        self.norm, self.up_norm = nn.BatchNorm2d(4), nn.BatchNorm2d(6)
        self.value, self.advantage = nn.Linear(4, 1), nn.Linear(4, 3)
        self.register_buffer("mix", torch.randn(4, 4))
        self.operation = operation
        for norm in (self.norm, self.up_norm):
            norm.weight.data.uniform_(0.5, 2)
            norm.bias.data.uniform_(0.2, 0.5)
        self.eval()

    def forward(self, x):
        return self.operation(self, self.first(x).relu())


def dueling(m, h):
    advantage = m.advantage(h := h.amax((2, 3)))
    return m.value(h) + advantage - advantage.mean(1, keepdim=True)


def with_coordinates(m, h):
    ramp = torch.linspace(0, 1, h.shape[3]).expand(len(h), 1, *h.shape[2:])
    return m.second(torch.cat([h[:, 1:], ramp], 1)).relu()


def same_padding(m, h):
    return F.max_pool2d(F.pad(h, (0, h.shape[3] % 2, 0, h.shape[2] % 2)), 2)


ANY_SIZE = {
    "transposed": lambda m, h: m.up_norm(m.up(h)).relu(),
    "bilinear": lambda m, h: m.second(F.interpolate(h, scale_factor=2, mode="bilinear")).relu(),
    "bicubic": lambda m, h: F.interpolate(m.second(h), 11, mode="bicubic", align_corners=True),
    "nearest": lambda m, h: m.second(F.interpolate(h, scale_factor=2)),
    "zero padding": lambda m, h: m.second(F.pad(h, (1, 2, 0, 1))).relu(),
    "reflection": lambda m, h: m.second(F.pad(h, (1, 1, 1, 1), "reflect")).relu(),
    "padding with ones": lambda m, h: m.second(F.pad(h, (1, 1), value=1.0)).relu(),
    "slices": lambda m, h: h[:, 1:, 1:-1, ::2].permute(0, 2, 3, 1),
    "shuffle": lambda m, h: F.pixel_shuffle(m.second(h), 2),
    "stack": lambda m, h: torch.stack([h, m.second(h).relu()], 2).sum(2),
    "ensemble": lambda m, h: torch.stack([h, m.second(h), 2 * h]).relu().mean(0),
    "weighted stack": lambda m, h: (
        m.mix[0, :2].view(2, 1, 1, 1, 1) * torch.stack([h, m.second(h)])
    ).sum(0),
    "batch last": lambda m, h: (m.mix @ h.mean((2, 3)).t()).t(),
    "positions first": lambda m, h: m.advantage(h.flatten(2).permute(2, 0, 1)).relu().mean(0),
    "lerp": lambda m, h: torch.lerp(h, m.second(h), 0.3),
    "where": lambda m, h: torch.where(m.mix[0].view(4, 1, 1) > 0, h, m.second(h)),
    "accumulated": lambda m, h: torch.ones(len(h), 4, 1, 1).add_(h.mean((2, 3), keepdim=True)),
    "channel mean": lambda m, h: 2 * h.mean(1) + 1,
    "row mean": lambda m, h: h.mean(3),
    "scalar": lambda m, h: (3 * h[:, :, 0, 0].sum(1) - 1).unsqueeze(1),
    "cumsum": lambda m, h: h.cumsum(2).roll(1, 3),
    "einsum": lambda m, h: torch.einsum("bchw,dc->bdhw", h, m.mix).relu(),
    "addmm": lambda m, h: torch.addmm(m.mix[0], h[:, :, 1, 1], m.mix),
    "context": lambda m, h: (m.second(h) + m.norm(h.mean((2, 3), keepdim=True))).relu(),
    "dueling": dueling,
    "capped": lambda m, h: (4 * m.second(h)).relu().clamp(max=0.5),
    "capped after a pool": lambda m, h: F.avg_pool2d(h, 2).clamp_max(0.25),
}
ONE_SIZE = {
    "constant": with_coordinates,
    "computed padding": same_padding,
    "computed kernel": lambda m, h: F.avg_pool2d(h, h.shape[2:]),
    "norm before padding": lambda m, h: m.second(m.norm(h)).mean((2, 3)),
    "view": lambda m, h: h.view(len(h), 2, 2, *h.shape[2:])[:, 0],
    "sum": lambda m, h: h.sum((2, 3)),
}


@torch.no_grad()
def error(ann, net, x):
    found, expected = net(x.expand(STEPS, *x.shape)).mean(0), ann(x)
    assert found.shape == expected.shape
    return (found - expected).norm() / expected.norm()


def samples(*size):
    return torch.rand(*size) * 4 - 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ANY_SIZE)
def test_it_converts_and_holds_at_other_sizes(name):
    ann = Around(ANY_SIZE[name])
    torch.save(snn.convert(ann, samples(32, 2, 6, 6), STEPS), file := io.BytesIO())
    net = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert error(ann, net, samples(5, 2, 6, 6)) < 0.1
    assert error(ann, net, samples(2, 2, 9, 7)) < 0.1


@pytest.mark.parametrize("name", ONE_SIZE)
def test_what_holds_at_one_size_only_says_so(name):
    ann = Around(ONE_SIZE[name])
    net = snn.convert(ann, samples(32, 2, 6, 6), STEPS)
    assert error(ann, net, samples(5, 2, 6, 6)) < 0.1
    with pytest.raises(UserWarning, match="not known to be right at that size"):
        net(samples(2, 1, 2, 9, 7))


def test_an_error_at_another_size_names_the_cause():
    net = snn.convert(Around(lambda m, h: m.second(m.norm(h)).relu()), samples(16, 2, 6, 6))
    with pytest.warns(UserWarning, match="size"), pytest.raises(ValueError, match="Resize"):
        net(samples(2, 1, 2, 9, 7))


def small_ann(outputs=3):
    return nn.Sequential(nn.Flatten(), nn.Linear(16, 24), nn.ReLU(), nn.Linear(24, outputs))


def test_input_with_no_time_axis_warns():
    x = samples(32, 1, 4, 4)
    net = snn.convert(small_ann(), x)
    for call in (net, net.run, lambda x: snn.run(net, x), snn.Sequential(net)):
        with pytest.warns(UserWarning, match="no time axis"):
            call(x)
    assert torch.equal(net(x.view(4, 8, 16)), net(x.view(4, 8, 4, 4)))


def test_uint8_samples_warn_of_their_scale():
    with pytest.warns(UserWarning, match="uint8.*255"):
        snn.convert(small_ann(), torch.randint(256, (16, 1, 4, 4), dtype=torch.uint8))


def test_too_few_steps_warn():
    blocks = [(nn.Linear(32, 32), nn.BatchNorm1d(32, momentum=None), nn.ReLU()) for _ in range(6)]
    ann, x = nn.Sequential(*(layer for block in blocks for layer in block)), samples(256, 32)
    ann(x)
    with pytest.warns(UserWarning, match="2 steps are too few"):
        snn.convert(ann, x, steps=2)
    snn.convert(ann, x, steps=256)


def test_a_segmentation_is_reported_pixel_by_pixel():
    ann, x = Around(lambda m, h: m.second(h)), samples(20, 2, 6, 6)
    net, labels = snn.convert(ann, x, steps=4), torch.randint(4, (20, 6, 6))
    labels[:, 0] = 255
    report = snn.conversion_report(ann, net, x, labels, steps=4)
    found, exact = net(x.expand(4, *x.shape)).mean(0).argmax(1), ann(x).argmax(1)
    expected = [found == exact, (found == labels)[:, 1:], (exact == labels)[:, 1:]]
    assert [report.agreement[-1], report.accuracy[-1], report.ann_accuracy] == pytest.approx(
        [matches.double().mean().item() for matches in expected], abs=0.005
    )


@pytest.mark.parametrize("outputs", [1, 3])
def test_a_regression_has_no_agreement(outputs):
    ann, x = small_ann(outputs), samples(20, 1, 4, 4)
    net = snn.convert(ann, x)
    whole_numbers = torch.arange(20.0 * outputs).view(20, outputs)
    for report in (
        snn.conversion_report(ann, net, x, task="regression"),
        snn.conversion_report(ann, net, x, torch.randn(20, outputs)),
        snn.conversion_report(ann, net, [(x, whole_numbers)]),
    ):
        assert report.agreement.isnan().all()
        assert (report.accuracy, "agreement" in str(report)) == (None, False)
    assert "error" in snn.plot.accuracy_over_steps(report).get_ylabel()


def test_a_single_output_is_a_logit_only_if_that_is_known():
    ann, x = small_ann(1), samples(20, 1, 4, 4)
    net, labels = snn.convert(ann, x), (ann(x) > 0).float()
    assert snn.conversion_report(ann, net, x, labels).ann_accuracy == 1
    with pytest.warns(UserWarning, match='task="regression"'):
        guessed = snn.conversion_report(ann, net, x)
    declared = snn.conversion_report(ann, net, x, task="classification")
    assert torch.equal(guessed.agreement, declared.agreement)


def test_labels_may_be_written_in_the_usual_ways():
    ann, x = small_ann(), samples(40, 1, 4, 4)
    ann[3].bias.data -= ann(x).mean(0)
    positive = nn.Sequential(ann, nn.Softmax(1), Around(None))
    positive[2].forward = lambda probabilities: probabilities[:, 1]
    for model, labels in [
        (ann, F.one_hot(ann(x).argmax(1), 3)),
        (ann, ann(x) > 0),
        (positive, positive(x) > 0.5),
        (positive, 2 * (positive(x) > 0.5) - 1),
    ]:
        assert snn.conversion_report(model, snn.convert(model, x), x, labels).ann_accuracy == 1
    with pytest.warns(UserWarning, match="from 0"):
        snn.conversion_report(ann, snn.convert(ann, x), x, torch.full((40,), 3))


def test_layers_keep_the_names_that_stored_state_dicts_have():
    class Shuffle(nn.Module):
        def forward(self, x):
            return x.view(len(x), 2, 2, 4, 4).transpose(1, 2).contiguous().view(x.shape)

    ann = nn.Sequential(nn.Conv2d(1, 4, 1), nn.ReLU(), Shuffle())
    assert "layer2_3.sources" in snn.convert(ann, samples(8, 1, 4, 4)).state_dict()
