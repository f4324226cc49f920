"""What every image classifier here has in common."""

from collections.abc import Mapping
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check, check_count, has_values
from .._torch_utils import eval_mode
from ..encoding import pixel_levels
from ..readout import Readout


class Response(NamedTuple):
    """What `Classifier.simulate` returns."""

    output: Tensor
    """[T, batch, classes], which the readouts take."""
    counts: dict[str, Tensor]
    """For each spiking layer, every neuron's number of spikes: [batch, ...]."""


class Classifier(nn.Module):
    """A network that labels images: uint8 or floats in [0, 1], [B, H, W] or [B, 1, H, W].

    Attributes:
        image_size: (H, W).
        classes: the number of labels.
        dt: the time step, ms.
        steps: how many each image is shown for. It may be lowered.
        readouts: the readouts that suit its output, by name.
        readout: the name of the one that `predict` uses.
        images_at_a_time: how many `predict` runs together, which bounds its memory.
    """

    dt: float
    steps: int
    images_at_a_time = 1000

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
        """The output, and how often each neuron fired."""
        raise NotImplementedError

    def forward(self, images: Tensor) -> Tensor:
        """The output [T, B, classes]."""
        return self.simulate(images).output

    @torch.no_grad()
    def predict(self, images: Tensor) -> Tensor:
        """Labels [B], in `eval()` mode; −1 for an image at which no output fired."""
        check("readout", self.readout, tuple(self.readouts))
        batches = self._pixels(images).split(self.images_at_a_time)
        with eval_mode(self):
            return torch.cat([self.readouts[self.readout](self(batch)).labels for batch in batches])

    @property
    def _like(self) -> Tensor:
        """A weight. DataParallel's copies have no `parameters()`."""
        weights: Any = (getattr(layer, "weight", None) for layer in self.modules())
        return next(w for w in chain(weights, self.parameters()) if isinstance(w, Tensor))

    def _pixels(self, images: Tensor) -> Tensor:
        """uint8 [B, H, W] on the network's device."""
        levels = pixel_levels(images)
        levels = levels[:, 0] if levels.dim() == 4 and levels.shape[1] == 1 else levels
        if levels.dim() != 3 or levels.shape[1:] != self.image_size:
            size = "{}, {}".format(*self.image_size)
            raise ValueError(
                f"images must be [B, {size}] or [B, 1, {size}], got {list(images.shape)}; "
                "a single image needs image[None]"
            )
        return levels.to(self._like.device)

    def _labels(self, labels: Tensor, images: Tensor) -> Tensor:
        labels = torch.as_tensor(labels)
        if labels.shape != images.shape[:1] or labels.is_floating_point():
            raise ValueError(
                f"labels must be {len(images)} integers, got {labels.dtype} {list(labels.shape)}"
            )
        if has_values(labels) and ((labels < 0) | (labels >= self.classes)).any():
            raise ValueError(f"labels must be from 0 to {self.classes - 1}; or raise `classes`")
        return labels.to(images.device, torch.int64)
