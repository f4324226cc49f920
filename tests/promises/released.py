"""How the modules and runs in tests/stored/format1 were made, by commit 1edb41c.

The files are never written again. For a new format version, run this file with that release
installed, and a new folder as its argument.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import torch
from torch import nn

import snntorchlite as snn
from snntorchlite import models
from tests.zoo import QIF


def learned(*values):
    return nn.Parameter(torch.tensor(values))


def networks():
    """Those in modules/, each as a whole and as a state_dict."""
    return {
        "chain": snn.Sequential(
            nn.Linear(12, 12),
            snn.LIF.from_decay(learned(0.9), surrogate=snn.surrogate.Sigmoid()),
            snn.Delay(2.0),
            snn.DoubleExponential(),
            snn.CubaLIF(resistance=3.0),
        ),
        "recurrent": snn.Sequential(
            snn.EventLinear(12, 12),
            snn.Recurrent(
                snn.AdaptiveLIF(learned(5.0), resistance=4.0, refractory=2.0), nn.Linear(12, 12)
            ),
            snn.LeakyIntegrator(),
        ),
        "inhibited": nn.Sequential(
            nn.Linear(12, 12),
            snn.LateralInhibition(snn.LIF(resistance=9.0, reset="subtract", method="heun"), -0.1),
        ),
        "classic": snn.Sequential(
            snn.Izhikevich.preset("FS"), snn.McCullochPitts(), snn.IntegerLIF(0, 2)
        ),
        "axon": snn.HodgkinHuxley(0.05),
    }


def inputs():
    x = torch.rand(12, 2, 4, generator=torch.Generator().manual_seed(0))
    images = snn.mnist_sample()[0][:4, 4::4, 4::4].clone()
    return {"x": x, "spikes": (x > 0.6).float(), "images": images}


def called(module, given):
    return module(given["x"])


def differentiated(module, given):
    x = given["x"].clone().requires_grad_()
    output = module(x)
    return output, *torch.autograd.grad(output.sum(), [x, *module.parameters()])


def encoded(encoder, given):
    return encoder(given["x"][0], 9)


def decided(readout, given):
    return tuple(readout(given["spikes"]))


def taught(rule, given):
    return rule(given["spikes"], given["spikes"].flip(0)), rule.layer.weight


def recorded(recording, given):
    return tuple(recording)


def seeded():
    return torch.Generator().manual_seed(3)


def surrogates():
    kinds = (getattr(snn.surrogate, name) for name in snn.surrogate.__all__)
    return snn.Sequential(*(snn.LIF.from_decay(0.9, surrogate=kind(1.5)) for kind in kinds))


def perceptron():
    unit = snn.Perceptron(4, 3)
    unit.linear.reset_parameters()
    return unit


def sparse():
    links = snn.SparseConnections.random(30, 4, 0.3, delay=2)
    rule = snn.STDP(links, w_min=0.0)
    return models.SparseNetwork(snn.LIF.from_decay(0.9), links, noise=0.5, stdp=rule)


def patch():
    return models.PatchNetwork((6, 6), [models.Sheet((3, 3), 4e4, patch=(3, 3))], learning_rate=0.1)


def stdp_net():
    net, images = models.STDPNet(6, threshold=20.0, image_size=6), inputs()["images"]
    net.name_neurons(images, torch.arange(4))
    return net.eval()


def conv_spike(variant):
    net = models.ConvSpikeNet(variant, image_size=6, classes=3, dt=1.0, duration=30.0)
    net.output.weight.normal_(500, 500)
    return net


def wrapped_twice():
    inner = snn.Sequential(snn.DoubleExponential(), snn.LIF.from_decay(0.8))
    return snn.Recurrent(snn.LateralInhibition(inner, learned(-0.1)), nn.Linear(4, 4))


def lif():
    return snn.LIF.from_decay(0.9)


# Those in other_modules/: how each was built, and what is asked of it.
OTHERS = {
    "surrogates": (surrogates, differentiated),
    "user": (lambda: snn.Sequential(snn.DecayCurrent(gain=30.0), QIF()), differentiated),
    "wrapped_twice": (wrapped_twice, differentiated),
    "learned_threshold": (lambda: snn.LIF(learned(3.0), v_threshold=learned(0.3)), differentiated),
    "random_integer": (lambda: snn.IntegerLIF((0, 1), 1, (0, 2), generator=seeded()), called),
    "change": (snn.ChangeEncoder, called),
    "perceptron": (perceptron, called),
    "filters": (snn.FilterBank, lambda bank, given: bank(given["images"] / 255)),
    "bernoulli": (lambda: snn.BernoulliEncoder(0.7, generator=seeded()), encoded),
    "poisson": (lambda: snn.PoissonEncoder(400.0, generator=seeded()), encoded),
    "constant": (lambda: snn.ConstantEncoder(2.0, 0.5), encoded),
    "latency": (snn.LatencyEncoder, encoded),
    "pixel": (snn.PixelEncoder, encoded),
    "count": (snn.CountReadout, decided),
    "first_spike": (snn.FirstSpikeReadout, decided),
    "potential": (snn.PotentialReadout, decided),
    "correlation": (lambda: snn.CorrelationReadout(torch.arange(12.0) % 2), decided),
    "stdp": (lambda: snn.STDP(nn.Linear(4, 4), pairing="nearest"), taught),
    "long": (lambda: snn.LongRule(nn.Linear(4, 4), 0.2), taught),
    "normad": (
        lambda: snn.NormAD(nn.Linear(4, 4), 0.1),
        lambda rule, given: rule(given["x"], given["spikes"], given["spikes"].flip(0)),
    ),
    "sparse": (sparse, lambda net, _: (net(60), net.connections.weight)),
    "cortex": (lambda: models.Cortex(40, 5), lambda net, _: net(200)),
    "patch": (patch, lambda net, given: (net(200, given["images"][0]), net.layer(1).weight)),
    "stdp_net": (stdp_net, lambda net, given: tuple(net.simulate(given["images"]))),
    "full": (lambda: conv_spike("full"), lambda net, given: tuple(net.simulate(given["images"]))),
    "raw": (lambda: conv_spike("raw"), lambda net, given: net(given["images"])),
    "sheet": (lambda: models.Sheet((2, 3), 5.0), lambda sheet, _: (sheet.shape, sheet.alpha)),
    "output": (lambda: lif().run(inputs()["x"], record=["v"]), recorded),
    "decision": (lambda: snn.CountReadout()(inputs()["spikes"]), recorded),
    "recording": (lambda: sparse().run(20), recorded),
    "response": (lambda: stdp_net().simulate(inputs()["images"]), recorded),
    "activity": (
        lambda: snn.activity(snn.Sequential(nn.Linear(4, 4), lif()), inputs()["x"] * 4),
        lambda report, _: (report.energy, tuple(report.layers["1"])),
    ),
    "carried_state": (
        lambda: (net := wrapped_twice(), snn.detach(net.run(inputs()["x"]).state)),
        lambda pair, given: tuple(pair[0].run(given["x"], pair[1])),
    ),
}

_ONE_FILTER = ["filters=[[[9000.0, 9000.0], [9000.0, 9000.0]]]", "dt=3.0", "duration=30.0"]
# Those in unfinished/: each method's recipe and settings. They broke off after one epoch of two.
RUNS = {
    "normad": ["sample", *_ONE_FILTER, "average_epochs=2"],
    "surrogate": ["learned", *_ONE_FILTER, "margin=0", "precision=float32", "batch_size=20"],
    "deep": ["deep", "stages=[[2], [2], [2]]", "hidden=8", "precision=float32", "batch_size=4"],
    "stdp": ["stdp", "neurons=5", "threshold=25", "duration=20", "adaptation=0.1"],
}


def save_modules(folder):
    folder.mkdir(parents=True, exist_ok=True)
    given = inputs()
    expected = {"given": given}
    for name, (build, use) in OTHERS.items():
        torch.manual_seed(0)
        torch.save(build(), folder / f"{name}.pt")
        expected[name] = use(torch.load(folder / f"{name}.pt", weights_only=False), given)
    torch.save(expected, folder / "expected.pt")


def save_runs(folder):
    from snntorchlite.commands.cli import app
    from snntorchlite.training import loop

    def interrupted(learner, training, number, advance, epoch=loop._epoch):
        if number == 1:
            raise KeyboardInterrupt
        return epoch(learner, training, number, advance)

    for method, (recipe, *settings) in RUNS.items():
        settings += ["epochs=2", "limit=60", "validation=0.005"]
        command = ["train", recipe, "--data", "sample", *(f"--set={s}" for s in settings)]
        with mock.patch.object(loop, "_epoch", interrupted):
            app([*command, "--out", str(folder / method)], standalone_mode=False)
        with tempfile.TemporaryDirectory() as out:
            app([*command, "--out", out], standalone_mode=False)
            shutil.copy(Path(out, "checkpoint.safetensors"), folder / f"{method}.safetensors")


if __name__ == "__main__":
    save_modules(Path(sys.argv[1], "other_modules"))
    save_runs(Path(sys.argv[1], "unfinished"))
