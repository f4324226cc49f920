"""The base class of the image classifiers, and the result of simulating one."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._checks import can_read, check, check_count
from .._torch_utils import eval_mode
from ..encoding import to_pixel_levels
from ..readout import Readout


class Response(NamedTuple):
    """The result of a model's `simulate`, which holds its output and its spike counts."""

    output: Tensor
    """The network's output [T, batch, classes], which a readout turns into labels."""
    counts: dict[str, Tensor]
    """The number of spikes of every neuron, [batch, ...], for each spiking layer."""


class Classifier(nn.Module):
    """The base class of the spiking image classifiers.

    Images are [B, H, W] or [B, 1, H, W], where B is the batch size. They are uint8, or floats in
    [0, 1]. A subclass defines `simulate`.

    Args:
        image_size: the length of a side, or (height, width), in pixels. It is stored as (H, W).
        classes: the number of labels.
        readouts: the readouts that suit the network's output, by name.
        readout: the name of the readout that `predict` uses.

    Attributes:
        dt: the time step, in ms.
        steps: the number of time steps for which each image is shown. It may be lowered.
        images_at_a_time: the batch size of `predict`, which bounds its memory.
        channels: 1, or 3 if the network is for colour images [B, 3, H, W].
    """

    dt: float
    steps: int
    images_at_a_time = 1000
    channels = 1

    def __init__(
        self,
        image_size: int | tuple[int, int],
        classes: int,
        readouts: Mapping[str, Readout],
        readout: str,
    ) -> None:
        super().__init__()
        height, width = (image_size, image_size) if isinstance(image_size, int) else image_size
        self.image_size = check_count("image_size", height), check_count("image_size", width)
        self.classes = check_count("classes", classes)
        check("readout", readout, tuple(readouts))
        self.readouts = nn.ModuleDict(readouts)
        self.readout = readout

    def simulate(self, images: Tensor) -> Response:
        """Run the network, and return its output and the spike count of each neuron.

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].

        Example:
            >>> images, _ = snn.mnist_sample("test")
            >>> response = snn.load("deep").simulate(images[:5])
            >>> response.output.shape, response.counts["lif1"].shape
            (torch.Size([2, 5, 10]), torch.Size([5, 32, 14, 14]))
        """
        raise NotImplementedError

    def forward(self, images: Tensor) -> Tensor:
        """Run the network, and return its output [T, B, classes].

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].
        """
        return self.simulate(images).output

    @torch.no_grad()
    def predict(self, images: Tensor) -> Tensor:
        """Classify images in `eval()` mode, and return their labels [B].

        A label is −1 if no output neuron fired.

        Args:
            images: [B, H, W] or [B, 1, H, W], as uint8 or as floats in [0, 1].

        Example:
            >>> images, labels = snn.mnist_sample("test")
            >>> snn.load("deep").predict(images[:5]).tolist(), labels[:5].tolist()
            ([7, 2, 1, 0, 4], [7, 2, 1, 0, 4])
        """
        return self._predict_pixels(self._to_pixels(images))

    def _predict_pixels(self, pixels: Tensor) -> Tensor:
        check("readout", self.readout, tuple(self.readouts))
        readout = self.readouts[self.readout]
        batches = pixels.split(self.images_at_a_time)
        with eval_mode(self):
            return torch.cat([readout(self(batch)).labels for batch in batches])

    def _first_weight(self) -> Tensor:
        """A tensor that has the network's device and dtype."""
        # Look at the attributes first, because DataParallel's replicas have no `parameters()`.
        for module in self.modules():
            weight = getattr(module, "weight", None)
            if isinstance(weight, Tensor):
                return weight
        return next(self.parameters())

    def _to_pixels(self, images: Tensor) -> Tensor:
        """Validate the images, and return them on the network's device.

        They are uint8 [B, H, W] or, if both they and the network have colour, [B, 3, H, W].
        """
        pixels = to_pixel_levels(images)
        if pixels.dim() == 4 and pixels.shape[1] == 1:
            pixels = pixels[:, 0]
        is_colour = self.channels == 3 and pixels.shape[1:] == (3, *self.image_size)
        if not is_colour and pixels.shape[1:] != self.image_size:
            height, width = self.image_size
            size = f"{height}, {width}"
            raise ValueError(
                f"images must be [B, {size}] or [B, {self.channels}, {size}], got "
                f"{list(images.shape)}; a single image needs image[None]"
            )
        return pixels.to(self._first_weight().device)

    def _to_labels(self, labels: Tensor, images: Tensor) -> Tensor:
        """Validate the labels, and return them as int64 [B] on the images' device."""
        labels = torch.as_tensor(labels)
        if labels.shape != images.shape[:1] or labels.is_floating_point():
            raise ValueError(
                f"labels must be {len(images)} integers, got {labels.dtype} {list(labels.shape)}"
            )
        values = labels.tolist() if can_read(labels) else []
        if values and (min(values) < 0 or max(values) >= self.classes):
            raise ValueError(
                f"labels must be from 0 to {self.classes - 1}; for higher ones, build the network "
                "with more `classes`"
            )
        return labels.to(images.device, torch.int64)
