"""A deep convolutional spiking network with learned time constants."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._checks import check, check_count
from ..containers import Sequential
from ..encoding import ConstantEncoder
from ..neurons.lif import LIF
from ..readout import PotentialReadout
from .classifier import Classifier, Response


class DeepNet(Classifier):
    """A deep convolutional spiking network for images, trained with surrogate gradients.

    It has stages of 3 × 3 convolution, batch norm and LIF neurons, then a dense LIF layer and a
    linear output.

    The image is the input at every time step (direct encoding). The last convolution of each stage
    is followed by 2 × 2 max pooling, before its neurons. Each LIF layer learns one decay factor, as
    in Fang et al. (ICCV 2021). The output [T, B, classes] is real-valued, and the class with the
    highest mean over time is the prediction.

    Args:
        stages: for each stage, the number of channels of each of its convolutions.
        hidden: the number of neurons in the dense layer.
        steps: the number of time steps, of 1 ms, for each image.
        image_size: the length of a side, or (height, width), in pixels.
        classes: the number of outputs.
        channels: 1 for grey images, or 3 for colour images [B, 3, H, W]. A network for colour
            takes grey images too.

    Example:
        >>> images, labels = snn.mnist_sample()
        >>> net = snn.models.DeepNet(stages=[[8]], hidden=32, steps=2)
        >>> optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
        >>> for _ in range(20):  # memorise 16 images
        ...     optimizer.zero_grad()
        ...     snn.losses.potential_loss(net(images[:16]), labels[:16]).backward()
        ...     optimizer.step()
        >>> torch.equal(net(images[:16]).mean(0).argmax(1), labels[:16])
        True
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
        channels: int = 1,
    ) -> None:
        super().__init__(image_size, classes, {"potential": PotentialReadout()}, "potential")
        check("channels", channels, (1, 3))
        self.channels = channels
        self.dt = 1.0
        self.steps = check_count("steps", steps)
        self.encoder = ConstantEncoder()
        layers: dict[str, nn.Module] = {}
        in_channels = channels
        height, width = self.image_size
        number = 0
        for stage in stages:
            if not stage:
                continue
            for position, out_channels in enumerate(stage, 1):
                number += 1
                layers[f"conv{number}"] = _make_convolution(in_channels, out_channels)
                if position == len(stage):
                    layers[f"pool{number}"] = nn.MaxPool2d(2, ceil_mode=True)
                layers[f"norm{number}"] = nn.BatchNorm2d(out_channels)
                layers[f"lif{number}"] = _make_neuron()
                in_channels = out_channels
            height = math.ceil(height / 2)
            width = math.ceil(width / 2)
        features = in_channels * height * width
        self.layers = Sequential(
            **layers,
            flatten=nn.Flatten(),
            dense=nn.Linear(features, check_count("hidden", hidden), bias=False),
            dense_norm=nn.BatchNorm1d(hidden),
            dense_lif=_make_neuron(),
            output=nn.Linear(hidden, classes),
        )

    def forward(self, images: Tensor) -> Tensor:
        """Run the network, and return its real-valued output [T, B, classes].

        Args:
            images: [B, H, W] or [B, channels, H, W], as uint8 or as floats in [0, 1].
        """
        return self.layers(self._encode(images))

    def simulate(self, images: Tensor) -> Response:
        """Run the network, and return its output and the spike counts of every LIF layer.

        Args:
            images: [B, H, W] or [B, channels, H, W], as uint8 or as floats in [0, 1].
        """
        names = [name for name, _ in self.layers.named_children() if "lif" in name]
        output, _, spikes = self.layers.run(self._encode(images), record=names)
        return Response(output, {name: spikes[name].sum(0, dtype=torch.float32) for name in names})

    def _encode(self, images: Tensor) -> Tensor:
        """The input current [T, B, channels, H, W], from 0 to 1."""
        dtype = self._first_weight().dtype
        pixels = self._to_pixels(images)
        if pixels.dim() == 3:
            pixels = pixels[:, None].expand(-1, self.channels, -1, -1)
        intensities = pixels / 255
        return self.encoder(intensities.to(dtype), self.steps)


def _make_convolution(in_channels: int, channels: int) -> nn.Conv2d:
    convolution = nn.Conv2d(
        in_channels, check_count("channels", channels), 3, padding=1, bias=False
    )
    # Channels-last is the faster memory layout, and the neurons preserve it.
    weight = convolution.weight.detach().to(memory_format=torch.channels_last)
    convolution.weight = nn.Parameter(weight)
    return convolution


def _make_neuron() -> LIF:
    return LIF.from_decay(nn.Parameter(torch.tensor(0.5)))
