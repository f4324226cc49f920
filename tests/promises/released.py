"""What is stored from each release: how every object is built, and what is computed with it.

`pin_release.py` saves these objects and their results, and `test_stored.py` computes the results
again from the saved objects. Add an entry for each new class, but never change or remove one. No
result may depend on the global random seed.
"""

import warnings
from functools import partial

import numpy as np
import torch
from torch import nn

import snntorchlite as snn
from snntorchlite import models
from tests.promises import user_classes
from tests.zoo import QIF


def learned(*values):
    return nn.Parameter(torch.tensor(values))


def networks():
    """The networks whose state_dicts are in a release's modules/."""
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
        "delayed": snn.Sequential(
            snn.LearnedDelay(12, 5.0),
            snn.Residual(
                nn.Linear(12, 12),
                snn.SymplecticLIF(learned(8.0), surrogate=snn.surrogate.Exponential()),
            ),
            snn.Dropout(0.2),
        ).eval(),
        "sequence": models.SequenceNet(12, 3, (8, 8), longest_delay=4.0).eval(),
        "spiking": snn.spiking(
            nn.Sequential(nn.Linear(12, 8), nn.BatchNorm1d(8), nn.ReLU()), snn.LIF
        ).eval(),
    }


def inputs():
    x = torch.rand(12, 2, 4, generator=torch.Generator().manual_seed(0))
    images = snn.mnist_sample()[0][:4, 4::4, 4::4].clone()
    frames = torch.rand(4, 1, 6, 6, generator=torch.Generator().manual_seed(1))
    return {
        "x": x,
        "spikes": (x > 0.6).float(),
        "images": images,
        "frames": frames,
        "waveform": snn.speech_sample()[0][:2400].clone(),
    }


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


# The files in other_modules/ since release 1edb41c: how to build each object, and how to use it.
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


def sequence_net():
    options = {"per_step": True, "longest_delay": 30.0, "gain": 40.0}
    return models.SequenceNet(4, 3, 6, encoder=snn.SoundEncoder(4), **options)


def use_sequence_net(net, given):
    x = net.encoder(given["waveform"][None], 8000)
    return tuple(net.simulate(x)), net.predict(x, [20])


def encode_sound(encoder, given):
    return encoder(given["waveform"], 8000), encoder.word(given["waveform"], 8000)


def branched_ann():
    ann = user_classes.BranchedANN().eval()
    with torch.no_grad():  # so that both layers fire
        ann.first.bias.fill_(0.3)
        ann.norm.bias.fill_(0.3)
    return ann


def ann_and_conversion():
    ann = branched_ann()
    return ann, snn.convert(ann, inputs()["frames"], steps=2)


def net_and_integers():
    net = snn.Sequential(nn.Linear(4, 4), snn.Recurrent(lif(), nn.Linear(4, 4)))
    return net, snn.to_integer(net, inputs()["x"], 4)


def report_conversion(pair, given):
    return snn.conversion_report(*pair, given["frames"], torch.arange(4) % 3, steps=6)


def report_fields(report, given):
    layers = {name: layer._asdict() for name, layer in report.layers.items()}
    return report._asdict() | {"layers": layers}


def show_frames(net, given):
    return net(given["frames"].expand(6, -1, -1, -1, -1))


def use_conversion(pair, given):
    return show_frames(pair[1], given), report_fields(report_conversion(pair, given), given)


def spiking_ann():
    ann = branched_ann()
    return ann, snn.spiking(ann, lif)


def use_spiking_ann(pair, given):
    ann, net = pair
    net.load_state_dict(ann.state_dict())
    return show_frames(net, given)


def import_nir_graph():
    """The edge from "left" to "right" needs `Branches`; there is also a loop and a skip."""
    import nir

    ones = np.ones(4)

    def weights():
        return nir.Linear(torch.randn(4, 4).numpy())

    nodes = {
        "input": nir.Input(np.array([4])),
        "dense": weights(),
        "left": nir.LIF(0.004 * ones, 4 * ones, 0 * ones, ones),
        "feedback": weights(),
        "delay": nir.Delay(0.002 * ones),
        "scale": nir.Scale(3 * ones),
        "right": nir.CubaLIF(0.003 * ones, 0.004 * ones, 2 * ones, 0 * ones, ones),
        "sum": nir.I(1000 * ones),
        "threshold": nir.Threshold(4.5 * ones),
        "output": nir.Output(np.array([4])),
    }
    edges = [
        ("input", "dense"),
        ("dense", "left"),
        ("left", "feedback"),
        ("feedback", "left"),
        ("left", "delay"),
        ("input", "scale"),
        ("scale", "right"),
        ("delay", "right"),
        ("delay", "sum"),
        ("right", "sum"),
        ("sum", "threshold"),
        ("sum", "output"),
        ("threshold", "output"),
    ]
    return snn.nir.from_nir(nir.NIRGraph(nodes, edges, type_check=False), 1.0, source="nir")


def after_run(module):
    """`run` leaves a note on a module about the `forward` that its class overrides."""
    with warnings.catch_warnings(action="ignore"):
        module.run(inputs()["x"])
    return module


def call_and_run(module, given):
    return module(given["x"]), tuple(module.run(given["x"]))


def with_state(model):
    return model, snn.detach(snn.run(model, inputs()["x"]).state)


def resume(pair, given):
    model, state = pair
    return tuple(snn.run(model, given["x"], state))


def rewarded_stdp():
    rule = snn.STDP(nn.Linear(4, 4), tau_eligibility=10.0)
    spikes = inputs()["spikes"]
    return rule, rule(spikes, spikes.flip(0), reward=0.0)


def resume_stdp(pair, given):
    rule, state = pair
    return rule(given["spikes"], given["spikes"].flip(0), state, reward=1.0), rule.layer.weight


def sparse_with_state():
    net = sparse()
    return net, net.run(20).state


def padded_batch():
    return snn.pad_batch([(torch.rand(3, 2), 1), (torch.rand(5, 2), 0)])


def bin_two_events(transform, given):
    fields = [(name, np.int64) for name in ("t", "x", "y", "p")]
    return transform(np.array([(0, 0, 1, 1), (2500, 1, 0, 0)], fields))


# The files in other_modules/ since release e2b2055. Their results come from the reference backend,
# so that the tests compile no kernels for them.
REFERENCE_OTHERS = {
    "symplectic": (lambda: snn.SymplecticLIF(learned(2.0), v_threshold=0.3), differentiated),
    "learned_delay": (lambda: snn.LearnedDelay(4, 3.0), differentiated),
    "residual": (lambda: snn.Residual(lif(), shortcut=nn.Linear(4, 4)), differentiated),
    "dropout": (lambda: snn.Dropout(0.3).eval(), lambda layer, given: (layer(given["x"]), layer.p)),
    "sound": (lambda: snn.SoundEncoder(6), encode_sound),
    "sound_spikes": (lambda: snn.SoundEncoder(3, spikes=True), encode_sound),
    "sequence_net": (sequence_net, use_sequence_net),
    "converted": (ann_and_conversion, use_conversion),
    "conversion_report": (lambda: report_conversion(ann_and_conversion(), inputs()), report_fields),
    "imported": (import_nir_graph, call_and_run),
    "quantized": (lambda: snn.quantize(snn.Sequential(nn.Linear(4, 4), lif()), 3), differentiated),
    "integer": (lambda: net_and_integers()[1], differentiated),
    "integer_report": (
        lambda: snn.integer_report(*net_and_integers(), inputs()["x"]),
        lambda report, _: (dict(report.layers), report.output_error),
    ),
    "spiking_user_class": (spiking_ann, use_spiking_ann),
    "sequence_forward": (lambda: after_run(user_classes.SkippingLIF(resistance=9.0)), call_and_run),
    "summing_forward": (lambda: after_run(user_classes.CountingNet(lif())), call_and_run),
    "user_classifier": (
        user_classes.SmallClassifier,
        lambda net, given: (net(given["images"]), net.predict(given["images"])),
    ),
    "user_state": (lambda: with_state(user_classes.FunctionHolder()), resume),
    "delay_state": (lambda: with_state(snn.Residual(snn.Delay(2.0), lif())), resume),
    "stdp_state": (rewarded_stdp, resume_stdp),
    "sparse_state": (sparse_with_state, lambda pair, _: tuple(pair[0].run(20, state=pair[1]))),
    "padded": (padded_batch, lambda batch, _: batch._asdict()),
    "functions": (user_classes.FunctionHolder, lambda net, given: net.penalty(net(given["x"]))),
    "transform": (lambda: partial(snn.bin_events, sensor_size=(2, 2, 2), dt=1.0), bin_two_events),
    "errors": (
        lambda: [snn.FusionError("cause"), snn.SlowPathWarning("cause")],
        lambda errors, _: [str(error) == "cause" for error in errors],
    ),
}

_ONE_FILTER = ["filters=[[[9000.0, 9000.0], [9000.0, 9000.0]]]", "dt=3.0", "duration=30.0"]
_SMALL_SEQUENCE_NET = ["hidden=[6]", "longest_delay=12", "gain=15"]
# The runs in unfinished/, which were interrupted after one epoch of two: each method's recipe,
# followed by its settings.
RUNS = {
    "normad": ["sample", *_ONE_FILTER, "average_epochs=2"],
    "surrogate": ["learned", *_ONE_FILTER, "margin=0", "precision=float32", "batch_size=20"],
    "deep": ["deep", "stages=[[2], [2], [2]]", "hidden=8", "precision=float32", "batch_size=4"],
    "stdp": ["stdp", "neurons=5", "threshold=25", "duration=20", "adaptation=0.1"],
    # Without dropout, whose random draws differ between processors.
    "sequence": ["ecg", *_SMALL_SEQUENCE_NET, "dropout=0", "precision=float32", "batch_size=4"],
}
# The data of the sequence run, which is stored beside it. The other runs use the MNIST sample.
SEQUENCE_DATA = "signal.npz"
