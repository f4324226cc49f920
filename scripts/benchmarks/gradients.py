"""784-128-10 on the bundled digits, with Izhikevich and Hodgkin-Huxley neurons, on the CPU"""

import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure

BATCHES = 150
BATCH_SIZE = 64
VALIDATION_IMAGES = 1000
TUNING_SEEDS = (0, 1)
TEST_SEEDS = (2, 3, 4, 5, 6)

Digits = tuple[Tensor, Tensor]


class Contender(NamedTuple):
    build: Callable[[], snn.Neuron]
    steps: int = 30
    rates: tuple[float, ...] = (0.01, 0.03, 0.1, 0.2)  # for `initialize`, in spikes per step


class Settings(NamedTuple):
    rate: float
    learning_rate: float  # over the standard deviation of the layer's initial weights
    logit_per_spike: float


# The axon needs a finer step, so the same 30 ms take 60. It starts at 30 Hz.
AXON = partial(Contender, steps=60, rates=(0.015,))
CONTENDERS = {
    "LIF": Contender(snn.LIF),
    "Izhikevich": Contender(snn.Izhikevich),
    "Izhikevich, bounded": Contender(partial(snn.Izhikevich, bounded_gradient=True)),
    "HodgkinHuxley": AXON(partial(snn.HodgkinHuxley, 0.5)),
    "HodgkinHuxley, bounded": AXON(partial(snn.HodgkinHuxley, 0.5, bounded_gradient=True)),
}


def train_and_test(
    contender: Contender, settings: Settings, seed: int, training: Digits, held_out: Digits
) -> tuple[float, float]:
    """The accuracy in percent on `held_out`, and the largest norm of a batch's gradient."""
    torch.manual_seed(seed)
    images, labels = training
    encode = partial(snn.ConstantEncoder(), steps=contender.steps)
    layers = nn.Linear(784, 128), nn.Linear(128, 10)
    net = snn.Sequential(layers[0], contender.build(), layers[1], contender.build())
    with warnings.catch_warnings(action="ignore"):  # some of these are known to explode
        snn.initialize(net, encode(images[:BATCH_SIZE]), settings.rate)
    # The models' weights differ widely in size, and Adam's steps must follow that.
    groups = [
        {"params": layer.parameters(), "lr": settings.learning_rate * layer.weight.std().item()}
        for layer in layers
    ]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, BATCHES)

    norms = []
    for batch in torch.randint(len(labels), (BATCHES, BATCH_SIZE)):
        logits = settings.logit_per_spike * net(encode(images[batch])).sum(0)
        optimizer.zero_grad()
        nn.functional.cross_entropy(logits, labels[batch]).backward()
        grads = [p.grad.flatten() for p in net.parameters() if p.grad is not None]
        norms.append(torch.cat(grads).double().norm())
        optimizer.step()
        schedule.step()

    with torch.no_grad():
        predicted = snn.CountReadout()(net(encode(held_out[0]))).labels
    accuracy = 100 * (predicted == held_out[1]).double().mean().item()
    return accuracy, torch.stack(norms).max().item()


def tune(contender: Contender, training: Digits, validation: Digits) -> Settings:
    def accuracy(settings: Settings) -> float:
        return statistics.mean(
            train_and_test(contender, settings, seed, training, validation)[0]
            for seed in TUNING_SEEDS
        )

    grid = itertools.product(contender.rates, (0.03, 0.1, 0.3), (0.1, 0.3, 1.0, 3.0))
    return max(itertools.starmap(Settings, grid), key=accuracy)


def measure(device: torch.device) -> Iterator[Figure]:
    images, labels = snn.mnist_sample("train")
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    validation, training = (
        (images[part].flatten(1), labels[part])
        for part in (order[:VALIDATION_IMAGES], order[VALIDATION_IMAGES:])
    )
    test_images, test_labels = snn.mnist_sample("test")
    test = test_images.flatten(1), test_labels

    for name, contender in CONTENDERS.items():
        settings = tune(contender, training, validation)
        runs = [train_and_test(contender, settings, seed, training, test) for seed in TEST_SEEDS]
        accuracies, norms = zip(*runs, strict=True)
        detail = (
            f"{min(accuracies):.1f} to {max(accuracies):.1f}; the gradient's norm reaches "
            f"{torch.tensor(norms, dtype=torch.float64).max():.2g}; {settings}"
        )
        yield Figure(name, statistics.mean(accuracies), "%", detail)
