"""A classifier of signals in time."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import NON_NEGATIVE, POSITIVE, check, check_count
from .._torch_utils import eval_mode
from ..containers import Sequential
from ..core.surrogate import Exponential
from ..neurons.leaky_integrator import LeakyIntegrator
from ..neurons.symplectic_lif import SymplecticLIF
from ..readout import Lengths, PotentialReadout, unpadded
from ..sound import SoundEncoder
from ..synapses.delay import LearnedDelay
from ..synapses.dropout import Dropout
from ..synapses.recurrent import Recurrent
from .classifier import Response


class SequenceNet(nn.Module):
    """Dense layers of `SymplecticLIF` neurons, and a leaky integrator for each class.

    Input is [T, batch, *shape]. The output [T, batch, classes] does not spike: its mean over a
    sequence decides or, with `per_step`, its value at each step. Nothing depends on a later step,
    so padding changes nothing and `snn.run` streams it. Each neuron learns its four constants.

    Args:
        shape: that of one step's input, or the number of channels.
        classes: the number of labels.
        hidden: each layer's number of neurons.
        per_step: whether each step has a label, or the whole sequence.
        recurrent: whether each layer hears its own spikes.
        longest_delay: ms. Above 0, whatever enters a hidden layer has a `LearnedDelay`.
        dropout: the share of the hidden neurons that training drops.
        tau_mem: its range, ms; 5 to 25 steps by default.
        tau_adapt: its range, ms; 60 to 300 steps by default.
        adaptation: the neurons' `a` ranges from 0 to this, and `b` to twice as much.
        gain: a factor on the first weights of the hidden layers, which must make them fire.
        tau_output: ms; 3 steps by default.
        dt: the time step, ms; the encoder's, or else 1.
        encoder: for a network that hears sound, what makes its input.

    Attributes:
        centre, spread: [*shape]. The first layer gets (x − centre) / spread.
        ranges: the (lowest, highest) of each of the neurons' constants, within which they start.
    """

    readout = "potential"
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        shape: int | Sequence[int],
        classes: int,
        hidden: int | Sequence[int] = (128, 128),
        *,
        per_step: bool = False,
        recurrent: bool = True,
        longest_delay: float = 0.0,
        dropout: float = 0.0,
        tau_mem: Sequence[float] | None = None,
        tau_adapt: Sequence[float] | None = None,
        adaptation: float = 120.0,
        gain: float = 5.0,
        tau_output: float | None = None,
        dt: float | None = None,
        encoder: SoundEncoder | None = None,
    ) -> None:
        super().__init__()
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.shape = tuple(check_count("shape", size) for size in sizes)
        self.classes = check_count("classes", classes)
        dt = (encoder.dt if encoder else 1.0) if dt is None else dt
        check("dt", dt, POSITIVE)
        if encoder and encoder.dt != dt:
            raise ValueError(f"dt is {dt:g} ms, but the encoder's {encoder.dt:g}; leave dt out")
        self.per_step, self.dt, self.encoder = per_step, dt, encoder
        check("adaptation", adaptation, NON_NEGATIVE)
        check("gain", gain, POSITIVE)
        self.ranges = {
            "tau_mem": _range("tau_mem", tau_mem or (5 * dt, 25 * dt)),
            "tau_adapt": _range("tau_adapt", tau_adapt or (60 * dt, 300 * dt)),
            "a": (0.0, adaptation),
            "b": (0.0, 2 * adaptation),
        }
        shortest = (self.ranges[name][0] for name in ("tau_mem", "tau_adapt"))
        if adaptation >= (bound := 1 / math.prod(math.tanh(dt / 2 / tau) for tau in shortest)):
            raise ValueError(
                f"with these time constants, the neurons are stable only for an adaptation under "
                f"{bound:.3g}; lower it, or lengthen them"
            )
        self.readouts = nn.ModuleDict({self.readout: PotentialReadout()})
        self.register_buffer("centre", torch.zeros(self.shape))
        self.register_buffer("spread", torch.ones(self.shape))

        layers: dict[str, nn.Module] = {}
        width = math.prod(self.shape)
        for number, size in enumerate(hidden if isinstance(hidden, Sequence) else [hidden], 1):
            if longest_delay:
                layers[f"delay{number}"] = LearnedDelay(width, longest_delay, dt)
            dense = layers[f"dense{number}"] = nn.Linear(width, check_count("hidden", size))
            dense.weight.data *= gain
            layers[f"lif{number}"] = self._neurons(size, recurrent)
            layers[f"dropout{number}"] = Dropout(dropout)
            width = size
        output, integrator = (
            nn.Linear(width, classes),
            LeakyIntegrator(3 * dt if tau_output is None else tau_output, dt=dt),
        )
        self.layers = Sequential(**layers, output=output, integrator=integrator)

    def _neurons(self, size: int, recurrent: bool) -> nn.Module:
        constants = {
            name: nn.Parameter(torch.empty(size).uniform_(*ends))
            for name, ends in self.ranges.items()
        }
        neurons = SymplecticLIF(**constants, dt=self.dt, surrogate=Exponential(5.0, 0.5))
        if not recurrent:
            return neurons
        connection = nn.Linear(size, size, bias=False)
        nn.init.orthogonal_(connection.weight)
        return Recurrent(neurons, connection)

    def forward(self, x: Tensor) -> Tensor:
        """The output [T, batch, classes]."""
        return self.layers(self._current(x))

    def simulate(self, x: Tensor, lengths: Lengths = None) -> Response:
        """The output, and how often each hidden neuron fired within its sample's length."""
        output, spikes = self.trains(x)
        return Response(
            output, {name: unpadded(s, lengths)[0].sum(0) for name, s in spikes.items()}
        )

    def trains(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The output, and each hidden layer's spikes [T, batch, neurons]."""
        names = [name for name, _ in self.layers.named_children() if name.startswith("lif")]
        output, _, spikes = self.layers.run(self._current(x), record=names)
        return output, spikes

    @torch.no_grad()
    def predict(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        """Labels [batch] or, with `per_step`, [T, batch]; in `eval()` mode. No step gives −1."""
        with eval_mode(self):
            output = self(x)
        is_inside = unpadded(torch.ones_like(output[..., 0]), lengths)[0] > 0
        if self.per_step:
            return torch.where(is_inside, output.argmax(2), -1)
        return torch.where(
            is_inside.any(0), self.readouts[self.readout](output, lengths).labels, -1
        )

    def _current(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(
                f"the input must be a tensor, got {type(x).__name__}; see torch.as_tensor"
            )
        if x.shape[2:] != self.shape:
            raise ValueError(
                f"the input must be [T, batch, {', '.join(map(str, self.shape))}], got "
                f"{list(x.shape)}; a single sequence needs x[:, None]"
            )
        x = x.to(self.centre.device, self.centre.dtype)
        return ((x - self.centre) / self.spread).flatten(2)


def _range(name: str, ends: Sequence[float]) -> tuple[float, float]:
    if not isinstance(ends, Sequence) or len(ends) != 2 or not 0 < ends[0] <= ends[1]:
        raise ValueError(f"{name} must be (shortest, longest) in ms, got {ends!r}")
    return ends[0], ends[1]
