"""two ANNs on Fashion-MNIST, converted here and by SpikingJelly; about 30 minutes"""

import copy
import os
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from typing import Any

import torch
from spikingjelly.activation_based import ann2snn, functional
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

import snntorchlite as snn
from snntorchlite import data
from snntorchlite._memory import keep_freed_memory

from . import anns
from .measuring import Figure, in_ms, race, seconds

STEPS = (8, 16, 32)
_TRAINING, _CALIBRATION, _CHOOSING, _TIMED = 55_000, 1000, 1000, 128  # images

Runner = Callable[[Tensor], Tensor]  # from images to the output [32, batch, classes]

_BY_CHANNEL = {"channel_wise": True, "pre_spike_maxpool": True, "half_threshold": True}
_MODES: dict[str, Any] = {
    "max": partial(ann2snn.RateCodingRecipe, mode="Max"),
    "99.9%": partial(ann2snn.RateCodingRecipe, mode="99.9%"),
    "1/2": partial(ann2snn.RateCodingRecipe, mode=0.5),
    "99.9% by channel": partial(ann2snn.RateCodingRecipe, mode="99.9%", **_BY_CHANNEL),
    "99% by channel": partial(ann2snn.RateCodingRecipe, mode="99%", **_BY_CHANNEL),
    "threshold balancing": ann2snn.LocalThresholdBalancingRecipe,
}


def _whole(net: nn.Module, x: Tensor) -> Tensor:
    return net(x.expand(STEPS[-1], *x.shape))


def _peer(net: nn.Module, x: Tensor, step_mode: str = "s") -> Tensor:
    functional.reset_net(net)
    return torch.stack([net(x) for _ in range(STEPS[-1])]) if step_mode == "s" else _whole(net, x)


@torch.no_grad()
def _outputs(run: Runner, batch: int, x: Tensor) -> Tensor:
    return torch.cat([run(part) for part in x.split(batch)], dim=1)


def _accuracies(run: Runner, batch: int, x: Tensor, labels: Tensor) -> dict[int, float]:
    answers = _outputs(run, batch, x).cumsum(0).argmax(2)
    return {n: 100 * (answers[n - 1] == labels).double().mean().item() for n in STEPS}


def _fastest(forms: dict[str, Runner], x: Tensor) -> tuple[str, Runner, int]:
    """The form and the batch size that take the least time."""
    options = [(name, run, batch) for name, run in forms.items() for batch in (4, 16, 64, 128)]
    return min(
        options, key=lambda o: min(seconds(partial(_outputs, o[1], o[2], x)) for _ in range(2))
    )


def _forms(net: nn.Module) -> dict[str, Runner]:
    forms: dict[str, Runner] = {}
    for layout in ("contiguous_format", "channels_last"):
        for step_mode in ("s", "m"):
            own = copy.deepcopy(net)
            for layer in own.modules():
                if isinstance(layer, nn.Conv2d):
                    weight = torch.empty_like(layer.weight, memory_format=getattr(torch, layout))
                    layer.weight.data = weight.copy_(layer.weight.data)
            functional.set_step_mode(own, step_mode)
            forms[f"step_mode {step_mode}, {layout}"] = partial(_peer, own, step_mode=step_mode)
    return forms


def _peak_bytes(work: Callable[[], Any]) -> int:
    """Of the tensors that it makes."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as found:
        work()
    events = sorted(found.events(), key=lambda event: event.time_range.start)
    return int(torch.tensor([event.self_cpu_memory_usage for event in events]).cumsum(0).max())


def _compared(
    name: str, ann: nn.Module, samples: Tensor, held_out: Any, test: Any
) -> Iterator[Figure]:
    started = time.perf_counter()
    ours = partial(_whole, snn.convert(ann, samples[:_CALIBRATION]))
    yield Figure(
        f"{name}: calibration on {_CALIBRATION:,} images", time.perf_counter() - started, "s"
    )
    few, many = (
        _peak_bytes(partial(snn.convert, ann, samples[:n].split(100))) for n in (2000, 20_000)
    )
    yield Figure(
        f"{name}: its memory for 20,000 images against 2,000",
        many / few,
        detail=f"{many / 1e6:.0f} MB",
    )

    loader, timed = list(samples[:_CALIBRATION].split(100)), test[0][:_TIMED]
    with redirect_stderr(StringIO()):  # its progress bars
        peers = {
            mode: ann2snn.Converter(recipe(loader)).convert(copy.deepcopy(ann)).eval()
            for mode, recipe in _MODES.items()
        }
    tried = {mode: _accuracies(partial(_peer, net), 64, *held_out) for mode, net in peers.items()}
    best = {n: max(tried, key=lambda mode: tried[mode][n]) for n in STEPS}
    _, _, batch = _fastest({"ours": ours}, timed)
    form, peer, peer_batch = _fastest(_forms(peers[best[STEPS[-1]]]), timed)
    times = race(
        {
            "snntorchlite": partial(_outputs, ours, batch, timed),
            "SpikingJelly": partial(_outputs, peer, peer_batch, timed),
        },
        rounds=5,
    )
    detail = f"{in_ms(times)} for {_TIMED} images; its {form}"
    yield Figure(
        f"{name}: evaluation against SpikingJelly",
        times["SpikingJelly"] / times["snntorchlite"],
        detail=detail,
    )

    with torch.no_grad():
        exact = _accuracies(lambda x: ann(x).expand(STEPS[-1], -1, -1), 100, *test)[STEPS[-1]]
    own = _accuracies(ours, batch, *test)
    theirs = {
        mode: _accuracies(_forms(peers[mode])[form], peer_batch, *test)
        for mode in set(best.values())
    }
    for n, mode in best.items():
        detail = (
            f"ANN {exact:.2f}%, here {own[n]:.2f}%, SpikingJelly's '{mode}' {theirs[mode][n]:.2f}%"
        )
        yield Figure(f"{name}: accuracy lost at {n} steps", exact - own[n], "points", detail)


def measure(device: torch.device) -> Iterator[Figure]:
    keep_freed_memory()  # for both
    path = data.locate(os.environ.get("FASHION"), "fashion")
    (x, labels), test = (
        (anns.normalised(pixels).to(device), labels.to(device))
        for pixels, labels in (data.read_split(path, "train"), data.read_split(path, "test"))
    )
    held_out = x[_TRAINING:][:_CHOOSING], labels[_TRAINING:][:_CHOOSING]
    for build in (anns.vgg, anns.resnet):
        torch.manual_seed(0)
        ann = anns.trained(build(), x[:_TRAINING], labels[:_TRAINING])
        yield from _compared(build.__name__, ann, x[:_TRAINING], held_out, test)
