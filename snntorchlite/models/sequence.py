"""A spiking classifier for time series, sound and event data."""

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
from ..readout import Lengths, PotentialReadout, mask_padding
from ..sound import SoundEncoder
from ..synapses.delay import LearnedDelay
from ..synapses.dropout import Dropout
from ..synapses.recurrent import Recurrent
from .classifier import Response


class SequenceNet(nn.Module):
    """A spiking classifier for sequences, such as time series, sound and event data.

    It has dense layers of `SymplecticLIF` neurons, followed by a leaky integrator for each class.

    The input is `[T, batch, *shape]`, and the output [T, batch, classes] is real-valued. The
    prediction is the class with the highest mean over the sequence or, with `per_step`, the highest
    value at each step. The network is causal, so padding at the end changes nothing, and `snn.run`
    can process a stream in chunks. Each neuron learns its own `tau_mem`, `tau_adapt`, `a` and `b`.

    Args:
        shape: the shape of one step's input, or its number of channels.
        classes: the number of labels.
        hidden: the number of neurons in each hidden layer.
        per_step: True if each step has a label, and False if the whole sequence has one.
        recurrent: whether each hidden layer also receives its own spikes.
        longest_delay: in ms. If it is above 0, each hidden layer's input has a `LearnedDelay`.
        dropout: the fraction of the hidden neurons that are dropped in training.
        tau_mem: the range of the membrane time constants, in ms. The default is 5 to 25 steps.
        tau_adapt: the same for the adaptation time constants. The default is 60 to 300 steps.
        adaptation: the neurons' `a` ranges from 0 to this value, and their `b` to twice this value.
        gain: a factor on the hidden layers' initial weights. It must be enough to make them fire.
        tau_output: the time constant of the output, in ms. The default is 3 steps.
        dt: the time step, in ms. The default is the encoder's, or 1 if there is no encoder.
        encoder: for a network that classifies sound, the encoder that produces its input.

    Attributes:
        centre: the value that is subtracted from each step's input, in the shape `shape`.
        spread: the value by which the input is then divided, in the same shape.
        ranges: the (lowest, highest) initial value of each neuron parameter.

    Example:
        >>> net = snn.models.SequenceNet(shape=3, classes=5, hidden=[16])
        >>> x = torch.rand(50, 4, 3)  # 4 sequences of 50 steps and 3 channels
        >>> net(x).shape, net.predict(x).shape
        (torch.Size([50, 4, 5]), torch.Size([4]))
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
        input_sizes = shape if isinstance(shape, Sequence) else [shape]
        self.shape = tuple(check_count("shape", size) for size in input_sizes)
        self.classes = check_count("classes", classes)
        if dt is None:
            dt = encoder.dt if encoder else 1.0
        check("dt", dt, POSITIVE)
        if encoder and encoder.dt != dt:
            raise ValueError(
                f"dt is {dt:g} ms, but the encoder's dt is {encoder.dt:g} ms; leave dt out"
            )
        self.per_step = per_step
        self.dt = dt
        self.encoder = encoder
        check("adaptation", adaptation, NON_NEGATIVE)
        check("gain", gain, POSITIVE)
        self.ranges = {
            "tau_mem": _to_time_range("tau_mem", tau_mem or (5 * dt, 25 * dt)),
            "tau_adapt": _to_time_range("tau_adapt", tau_adapt or (60 * dt, 300 * dt)),
            "a": (0.0, adaptation),
            "b": (0.0, 2 * adaptation),
        }
        _check_stability(adaptation, self.ranges["tau_mem"][0], self.ranges["tau_adapt"][0], dt)
        self.readouts = nn.ModuleDict({self.readout: PotentialReadout()})
        self.register_buffer("centre", torch.zeros(self.shape))
        self.register_buffer("spread", torch.ones(self.shape))

        layers: dict[str, nn.Module] = {}
        features = math.prod(self.shape)
        hidden_sizes = hidden if isinstance(hidden, Sequence) else [hidden]
        for number, size in enumerate(hidden_sizes, 1):
            if longest_delay:
                layers[f"delay{number}"] = LearnedDelay(features, longest_delay, dt)
            dense = nn.Linear(features, check_count("hidden", size))
            dense.weight.data *= gain
            layers[f"dense{number}"] = dense
            layers[f"lif{number}"] = self._make_neurons(size, recurrent)
            layers[f"dropout{number}"] = Dropout(dropout)
            features = size
        if tau_output is None:
            tau_output = 3 * dt
        layers["output"] = nn.Linear(features, classes)
        layers["integrator"] = LeakyIntegrator(tau_output, dt=dt)
        self.layers = Sequential(**layers)

    def forward(self, x: Tensor) -> Tensor:
        """Run the network, and return its real-valued output [T, batch, classes].

        Args:
            x: the input `[T, batch, *shape]`.
        """
        return self.layers(self._standardize(x))

    def simulate(self, x: Tensor, lengths: Lengths = None) -> Response:
        """Run the network, and return its output and the spike count of each hidden neuron.

        Args:
            x: the input `[T, batch, *shape]`.
            lengths: for a padded batch, the number of steps in each sample, [batch]. Spikes after a
                sample's end are not counted.

        Example:
            >>> net = snn.models.SequenceNet(shape=3, classes=5, hidden=[16])
            >>> response = net.simulate(torch.rand(50, 4, 3))
            >>> response.counts["lif1"].shape
            torch.Size([4, 16])
        """
        output, layer_spikes = self.trains(x)
        counts = {}
        for name, spikes in layer_spikes.items():
            counts[name] = mask_padding(spikes, lengths)[0].sum(0)
        return Response(output, counts)

    def trains(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Run the network, and return its output and the spike trains of each hidden layer.

        Args:
            x: the input `[T, batch, *shape]`.

        Returns:
            The output [T, batch, classes], and a dict of spikes [T, batch, neurons] by layer name.

        Example:
            >>> net = snn.models.SequenceNet(shape=3, classes=5, hidden=[16])
            >>> output, spikes = net.trains(torch.rand(50, 4, 3))
            >>> spikes["lif1"].shape
            torch.Size([50, 4, 16])
        """
        output, _, spikes = self.layers.run(self._standardize(x), record=hidden_layer_names(self))
        return output, spikes

    @torch.no_grad()
    def predict(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        """Classify sequences in `eval()` mode, and return their labels.

        The labels are [batch] or, with `per_step`, [T, batch]. The label is −1 for a step of
        padding, and for a sequence of length 0.

        Args:
            x: the input `[T, batch, *shape]`.
            lengths: for a padded batch, the number of steps in each sample, [batch].

        Example:
            >>> net = snn.load("speech")  # trained on spoken digits
            >>> waveform, rate = snn.speech_sample()  # "seven"
            >>> net.predict(net.encoder.word(waveform, rate)[:, None])
            tensor([7])
        """
        with eval_mode(self):
            output = self(x)
        is_within_length = mask_padding(torch.ones_like(output[..., 0]), lengths)[0] > 0
        if self.per_step:
            return torch.where(is_within_length, output.argmax(2), -1)
        labels = self.readouts[self.readout](output, lengths).labels
        return torch.where(is_within_length.any(0), labels, -1)

    def _make_neurons(self, size: int, recurrent: bool) -> nn.Module:
        """One hidden layer's neurons, with parameters drawn uniformly from `ranges`."""
        parameters = {
            name: nn.Parameter(torch.empty(size).uniform_(low, high))
            for name, (low, high) in self.ranges.items()
        }
        neurons = SymplecticLIF(**parameters, dt=self.dt, surrogate=Exponential(5.0, 0.5))
        if not recurrent:
            return neurons
        connection = nn.Linear(size, size, bias=False)
        nn.init.orthogonal_(connection.weight)
        return Recurrent(neurons, connection)

    def _standardize(self, x: Tensor) -> Tensor:
        """Return the input centred and scaled, as [T, batch, features]."""
        return ((self._check_input(x) - self.centre) / self.spread).flatten(2)

    def _check_input(self, x: Tensor) -> Tensor:
        """Validate the input, and return it with the network's device and dtype."""
        if not isinstance(x, Tensor):
            raise TypeError(
                f"the input must be a tensor, got {type(x).__name__}; convert it with "
                "torch.as_tensor"
            )
        if x.shape[2:] != self.shape:
            sizes = ", ".join(map(str, self.shape))
            is_one_sequence = x.shape[1:] == self.shape
            advice = (
                "a single sequence needs x[:, None]"
                if is_one_sequence
                else "put time first and the channels last"
            )
            raise ValueError(
                f"the input must be [T, batch, {sizes}], got {list(x.shape)}; {advice}"
            )
        return x.to(self.centre.device, self.centre.dtype)


def hidden_layer_names(net: SequenceNet) -> list[str]:
    """The names in `net.layers` of the layers of spiking neurons."""
    return [name for name, _ in net.layers.named_children() if name.startswith("lif")]


def _to_time_range(name: str, limits: Sequence[float]) -> tuple[float, float]:
    if not isinstance(limits, Sequence) or len(limits) != 2 or not 0 < limits[0] <= limits[1]:
        raise ValueError(f"{name} must be (shortest, longest) in ms, got {limits!r}")
    return limits[0], limits[1]


def _check_stability(adaptation: float, tau_mem: float, tau_adapt: float, dt: float) -> None:
    """Raise if a neuron with these time constants and `a = adaptation` would diverge."""
    limit = 1 / (math.tanh(dt / 2 / tau_mem) * math.tanh(dt / 2 / tau_adapt))
    if adaptation >= limit:
        raise ValueError(
            "with these time constants, the neurons are stable only for an adaptation under "
            f"{limit:.3g}; lower the adaptation, or use longer time constants"
        )
