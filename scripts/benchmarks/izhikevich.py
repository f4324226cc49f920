"""1,000 Izhikevich neurons for 1,000 steps, on the CPU"""

from collections.abc import Iterator
from functools import partial

import torch
from spikingjelly.activation_based import neuron
from torch import Tensor

import snntorchlite as snn

from .measuring import Figure, in_ms, race


@torch.inference_mode()
def measure(device: torch.device) -> Iterator[Figure]:
    # 0.04 v² + 5 v + 140 = 0.04 (v − rest)(v − critical), and the peer's w is u − b · rest.
    rest, critical, dt = -62.5 - 406.25**0.5, -62.5 + 406.25**0.5, 0.1
    peer = neuron.IzhikevichNode(
        tau=1 / dt,
        v_c=critical,
        a0=0.04,
        v_threshold=30.0,
        v_reset=-65.0,
        v_rest=rest,
        w_rest=-13 - 0.2 * rest,
        tau_w=1 / (0.02 * dt),
        a=0.2,
        b=8.0,
        step_mode="m",
    ).eval()
    x = 10 + 5 * torch.rand(1000, 1, 1000)
    shifted = x - 0.2 * rest

    def theirs() -> Tensor:
        peer.reset()
        return peer(shifted)

    ours = partial(snn.Izhikevich.preset("RS", dt=dt), x)
    # The peer's u takes the new v, so spike times differ a little, and only counts are compared.
    counts = ours().sum().item(), theirs().sum().item()
    if abs(counts[0] / counts[1] - 1) > 0.05:
        raise RuntimeError(f"the two fire differently: {counts[0]} and {counts[1]} spikes")
    times = race({"snntorchlite": ours, "SpikingJelly": theirs})
    yield Figure(
        "against SpikingJelly", times["SpikingJelly"] / times["snntorchlite"], detail=in_ms(times)
    )
