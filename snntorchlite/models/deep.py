"""A convolutional spiking network with learned time constants."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check_count
from ..containers import Sequential
from ..encoding import ConstantEncoder
from ..neurons.lif import LIF
from ..readout import PotentialReadout
from .classifier import Classifier, Response


class DeepNet(Classifier):
    """Stages of 3 × 3 convolution, batch norm and LIF; a dense LIF layer; a linear output.

    The image is a constant current. Each stage's last convolution is max-pooled by 2 before its
    neurons. Each LIF layer learns one decay factor, as in Fang et al. (ICCV 2021). The output
    [T, B, classes] does not spike; its mean over time decides.

    Args:
        stages: the channels of each convolution, stage by stage.
        hidden: the dense layer's number of neurons.
        steps: time steps of 1 ms for each image.
        image_size: one side, or (height, width).
        classes: the number of outputs.
    """

    images_at_a_time = 100

    def __init__(
        self,
        stages: Sequence[Sequence[int]] = ((32,), (64, 64), (128, 128)),
        hidden: int = 192,
        steps: int = 2,
        *,
        image_size: int | tuple[int, int] = 28,
        classes: int = 10,
    ) -> None:
        super().__init__(image_size, classes, {"potential": PotentialReadout()}, "potential")
        self.dt, self.steps = 1.0, check_count("steps", steps)
        self.encoder = ConstantEncoder()
        layers: dict[str, nn.Module] = {}
        channels, (height, width), number = 1, self.image_size, 0
        for stage in filter(None, stages):
            for place, count in enumerate(stage, 1):
                number += 1
                convolution = layers[f"conv{number}"] = nn.Conv2d(
                    channels, check_count("channels", count), 3, padding=1, bias=False
                )
                # Channels last is the fast layout, and the neurons keep it.
                convolution.weight = nn.Parameter(
                    convolution.weight.detach().to(memory_format=torch.channels_last)
                )
                if place == len(stage):
                    layers[f"pool{number}"] = nn.MaxPool2d(2, ceil_mode=True)
                layers |= {f"norm{number}": nn.BatchNorm2d(count), f"lif{number}": _neuron()}
                channels = count
            height, width = -(-height // 2), -(-width // 2)
        self.layers = Sequential(
            **layers,
            flatten=nn.Flatten(),
            dense=nn.Linear(channels * height * width, check_count("hidden", hidden), bias=False),
            dense_norm=nn.BatchNorm1d(hidden),
            dense_lif=_neuron(),
            output=nn.Linear(hidden, classes),
        )

    def forward(self, images: Tensor) -> Tensor:
        """The output [T, B, classes]."""
        return self.layers(self._current(images))

    def simulate(self, images: Tensor) -> Response:
        """The output, and the counts of every LIF layer."""
        names = [name for name, _ in self.layers.named_children() if "lif" in name]
        output, _, spikes = self.layers.run(self._current(images), record=names)
        return Response(output, {name: spikes[name].sum(0, dtype=torch.float32) for name in names})

    def _current(self, images: Tensor) -> Tensor:
        dtype = self._like.dtype
        return self.encoder((self._pixels(images)[:, None] / 255).to(dtype), self.steps)


def _neuron() -> LIF:
    return LIF.from_decay(nn.Parameter(torch.tensor(0.5)))
