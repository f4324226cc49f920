"""The library's classifiers in integers, with the methods of the originals."""

import copy

from torch import Tensor, nn

from ..containers import Sequential
from ..models import Classifier, Response, SequenceNet
from ..models.step_networks import SteppingClassifier
from .loop import IntegerLoop
from .neuron import IntegerNeuron

_VALUES_AT_ONCE = 1 << 22  # in all steps of the largest layer


class IntegerClassifier(SteppingClassifier):
    """An image classifier whose `layers` take the image in every step.

    Args:
        widest: the number of values in the largest layer.
    """

    def __init__(self, original: Classifier, layers: Sequential, widest: int) -> None:
        readouts = copy.deepcopy(dict(original.readouts))
        super().__init__(original.image_size, original.classes, readouts, original.readout)  # type: ignore[arg-type]
        self.dt = original.dt
        self.steps = original.steps
        self.channels = original.channels
        self.images_at_a_time = max(1, min(1000, _VALUES_AT_ONCE // (widest * self.steps)))
        self.layers = layers

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(self._to_sequence(images))

    def simulate(self, images: Tensor) -> Response:
        names = [name for name, layer in self.layers.named_children() if _emits_spikes(layer)]
        output, _, spikes = self.layers.run(self._to_sequence(images), record=names)
        return Response(output, {name: spikes[name].sum(0) for name in names})

    def _to_sequence(self, images: Tensor) -> Tensor:
        x = self._to_pixels(images).float() / 255
        if self.channels == 3 and x.dim() == 3:
            x = x[:, None].expand(-1, 3, -1, -1)
        return x.expand(self.steps, *x.shape)


class IntegerSequenceNet(SequenceNet):
    """A `SequenceNet` whose `layers` include the standardisation of the input."""

    def __init__(self, original: SequenceNet, layers: Sequential) -> None:
        nn.Module.__init__(self)
        for name in ("shape", "classes", "per_step", "dt", "encoder", "readouts"):
            setattr(self, name, copy.deepcopy(getattr(original, name)))
        for name in ("centre", "spread"):
            self.register_buffer(name, getattr(original, name).to("cpu", copy=True).float())
        self.layers = layers

    def _standardize(self, x: Tensor) -> Tensor:
        return self._check_input(x)


def _emits_spikes(layer: nn.Module) -> bool:
    neurons = layer.neuron.modules() if isinstance(layer, IntegerLoop) else [layer]
    return any(isinstance(neuron, IntegerNeuron) and neuron.emits_spikes for neuron in neurons)
