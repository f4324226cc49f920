"""whole training steps: forward, loss, backward and Adam"""

import copy
from collections.abc import Callable, Iterator

import torch
from spikingjelly.activation_based import neuron, surrogate
from torch import Tensor, nn

import snntorchlite as snn

from .lif import Layer, snntorch_lif
from .measuring import Figure, check_same, in_ms, race


class Peer(nn.Module):
    """Our layers and weights with a peer's neurons. Constant input takes the first layers once."""

    def __init__(self, layers: snn.Sequential, library: str, device: torch.device) -> None:
        super().__init__()
        self.layers, self.neurons = nn.ModuleList(), {}
        for number, layer in enumerate(copy.deepcopy(layers).children()):
            if isinstance(layer, snn.LIF):
                layer, self.neurons[number] = _peer_neuron(layer, library, device)
            elif isinstance(layer, snn.EventLinear):
                layer.__class__ = nn.Linear  # type: ignore[assignment]  # the same weights, as the peers have them
            self.layers.append(layer)

    def forward(self, x: Tensor) -> Tensor:
        for number, layer in enumerate(self.layers):
            if number in self.neurons:
                x = self.neurons[number](x)
            elif x.stride(0) == 0:
                once = layer(x[0])
                x = once.expand(len(x), *once.shape)
            else:
                x = layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
        return x


def _peer_neuron(lif: snn.LIF, library: str, device: torch.device) -> tuple[nn.Module, Layer]:
    assert lif.decay is not None
    decay, learned = lif.decay.item(), lif.decay.requires_grad
    if library == "snnTorch":
        return snntorch_lif(device, decay, learned)
    kind = neuron.ParametricLIFNode if learned else neuron.LIFNode
    node = kind(
        1 / (1 - decay),
        False,
        surrogate_function=surrogate.ATan(),
        detach_reset=True,
        step_mode="m",
    )

    def layer(x: Tensor) -> Tensor:
        node.reset()
        return node(x)

    return node.to(device), layer


def training_step(
    net: nn.Module, x: Tensor, loss: Callable[[Tensor], Tensor], mixed: bool = False
) -> Callable[[], None]:
    optimiser = torch.optim.Adam(net.train().parameters(), lr=1e-5, fused=True)

    def step() -> None:
        optimiser.zero_grad()
        with torch.autocast(x.device.type, torch.bfloat16, enabled=mixed):
            value = loss(net(x))
        value.backward()
        optimiser.step()

    return step


def _compare(
    what: str,
    ours: snn.Sequential,
    x: Tensor,
    loss: Callable[[Tensor], Tensor],
) -> Figure:
    nets: dict[str, nn.Module] = {
        name: Peer(ours, name, x.device) for name in ("snnTorch", "SpikingJelly")
    }
    with torch.no_grad():
        for name, peer in nets.items():
            check_same(name, ours.eval()(x), peer.eval()(x), share=0.97)

    contenders = {"snntorchlite": ours, **nets}
    times = race({name: training_step(net, x, loss) for name, net in contenders.items()}, rounds=5)
    return Figure(
        f"{what}, against the faster peer",
        min(times[n] for n in nets) / times["snntorchlite"],
        detail=in_ms(times),
    )


def measure(device: torch.device) -> Iterator[Figure]:
    images, labels = (part[:128].to(device) for part in snn.mnist_sample())
    for name, encoder in (("constant", snn.ConstantEncoder()), ("Poisson", snn.PoissonEncoder())):
        layers = (
            snn.EventLinear(784, 1000),
            snn.LIF.from_decay(0.9),
            nn.Linear(1000, 10),
            snn.LIF.from_decay(0.9),
        )
        net, x = snn.Sequential(*layers).to(device), encoder(images.flatten(1), 100)
        yield _compare(
            f"784-1000-10, T = 100, {name} input",
            net,
            x,
            lambda out: snn.losses.count_loss(out, labels),
        )
