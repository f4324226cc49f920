"""online learning by eligibility traces: its memory against T, and its speed against braintrace"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import snntorchlite as snn

from .measuring import Figure, in_ms, race
from .peak_memory import Step, peak_megabytes

INPUTS, NEURONS, OUTPUTS, BATCH = 100, 256, 10, 32
CHUNK_STEPS = 100
SHORT_STEPS = 2000
RACE_STEPS = 500
WAYS = ("backpropagation", "low_memory", "online")
PLOT_LAYERS, PLOT_STEPS = 12, (100, 300, 1000, 3000)


def build_network(is_recurrent: bool) -> snn.Sequential:
    torch.manual_seed(0)
    dense = nn.Linear(INPUTS, NEURONS, bias=False)
    dense.weight.data *= 3  # about 3% of the neurons then fire in a step
    layer: nn.Module = snn.AdaptiveLIF.from_decay(0.9)
    if is_recurrent:
        layer = snn.Recurrent(layer, nn.Linear(NEURONS, NEURONS, bias=False))
    return snn.Sequential(dense, layer, nn.Linear(NEURONS, OUTPUTS, bias=False))


def draw_chunk(steps: int) -> tuple[Tensor, Tensor]:
    return (torch.rand(steps, BATCH, INPUTS) < 0.1).float(), torch.randn(steps, BATCH, OUTPUTS)


def _draw_stream(steps: int, small: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """Each chunk is drawn only when it is needed."""
    return map(draw_chunk, [2, 2] if small else [CHUNK_STEPS] * (steps // CHUNK_STEPS))


def online_gradient(net: Any, chunks: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """Backpropagate each chunk's squared error, and return the gradient of the first weights."""
    net.zero_grad()
    state = None
    for x, target in chunks:
        output, state, _ = snn.run(net, x, state, eligibility=True)
        (output - target).square().sum().backward()
        state = snn.detach(state)
    return net[0].weight.grad


def stream_step(steps: int) -> Step:
    net = build_network(is_recurrent=True)

    def step(small: bool = False) -> None:
        online_gradient(net, _draw_stream(steps, small))

    return step


def deep_step(way: str, steps: int) -> Step:
    """A training step of a deeper network in one of the `WAYS`, with the making of its input."""
    torch.manual_seed(0)
    net = snn.Sequential()
    for inputs in [INPUTS] + [NEURONS] * (PLOT_LAYERS - 1):
        net.extend([nn.Linear(inputs, NEURONS), snn.LIF.from_decay(0.9)])
    net.append(nn.Linear(NEURONS, OUTPUTS))

    def step(small: bool = False) -> None:
        if way == "online":
            online_gradient(net, _draw_stream(steps, small))
            return
        x, target = draw_chunk(2 if small else steps)
        with snn.low_memory(way == "low_memory"):
            loss = (net(x) - target).square().sum()
        loss.backward()

    return step


def memory_against_steps() -> dict[str, list[float]]:
    """For each of the `WAYS`, the peak in MB at each of the `PLOT_STEPS`."""
    return {way: [peak_megabytes(deep_step, way, steps) for steps in PLOT_STEPS] for way in WAYS}


def measure_growth() -> Iterator[Figure]:
    lengths = {f"T = {steps:,}": steps for steps in (SHORT_STEPS, 10 * SHORT_STEPS)}
    short, long = (peak_megabytes(stream_step, steps) for steps in lengths.values())
    yield Figure("memory at ten times T", long / short, detail=f"{short:.0f} and {long:.0f} MB")
    times = race({name: stream_step(steps) for name, steps in lengths.items()}, rounds=3)
    short, long = times.values()
    yield Figure("time at ten times T", long / short, detail=in_ms(times))


def measure_peer(is_recurrent: bool, chunk_steps: int) -> Iterator[Figure]:
    from . import braintrace_peer  # the processes that measure memory need not load JAX

    net = build_network(is_recurrent)
    x, target = draw_chunk(RACE_STEPS)
    chunks = list(zip(x.split(chunk_steps), target.split(chunk_steps), strict=True))
    runs: dict[str, Callable[[], Tensor]] = {"snntorchlite": partial(online_gradient, net, chunks)}
    # Its single steps do the same work whatever the chunks' length, and take many seconds.
    for method in ["multi-step", "single-step"] if chunk_steps == 1 else ["multi-step"]:
        runs[f"braintrace, {method}"] = braintrace_peer.online_gradient(net, chunks, method)
    ours, theirs = runs["snntorchlite"](), runs["braintrace, multi-step"]()
    difference = ((ours - theirs).norm() / ours.norm()).item()
    # With recurrence, braintrace also follows the feedback of the previous chunk's last spikes.
    if difference > 1e-4 and not is_recurrent:
        raise RuntimeError(f"braintrace computes another gradient, which is {difference:.1%} off")
    times = race(runs, rounds=3)
    detail = f"{in_ms(times)}; the gradients differ by {difference:.1e}"
    our_time = times.pop("snntorchlite")
    what = f"{'recurrent' if is_recurrent else 'feedforward'}, in chunks of {chunk_steps}"
    yield Figure(f"{what}, against braintrace", min(times.values()) / our_time, detail=detail)


def measure(device: torch.device) -> Iterator[Figure]:
    from .jax_lif import move_jax_to

    yield from measure_growth()
    for way, peaks in memory_against_steps().items():
        detail = ", ".join(f"{peak:,.0f}" for peak in peaks) + f" MB at T = {PLOT_STEPS}"
        yield Figure(f"{PLOT_LAYERS} layers, {way}", peaks[-1], "MB", detail)
    move_jax_to(torch.device("cpu"))
    for is_recurrent in (False, True):
        for chunk_steps in (CHUNK_STEPS, 10, 1):
            yield from measure_peer(is_recurrent, chunk_steps)
