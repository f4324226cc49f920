"""Two ordinary networks for Fashion-MNIST, written and trained as anyone would."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_EPOCHS, _BATCH = 4, 128


def normalised(pixels: Tensor) -> Tensor:
    return (pixels[:, None] / 255 - 0.286) / 0.353


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False)
    return [convolution, nn.BatchNorm2d(outputs)]


def vgg() -> nn.Module:
    return nn.Sequential(
        *(*_convolution(1, 32), nn.ReLU(), *_convolution(32, 32), nn.ReLU(), nn.MaxPool2d(2)),
        *(*_convolution(32, 64), nn.ReLU(), *_convolution(64, 64), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(64 * 7 * 7, 128), nn.ReLU(), nn.Dropout(0.3), nn.Linear(128, 10)),
    )


class _Block(nn.Module):
    """With a ReLU module for each use, which SpikingJelly's converter needs."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        first, second = _convolution(inputs, outputs, 3, stride), _convolution(outputs, outputs)
        self.main, self.relu = nn.Sequential(*first, nn.ReLU(), *second), nn.ReLU()
        self.skip = nn.Sequential(*(_convolution(inputs, outputs, 1, stride) if stride > 1 else ()))

    def forward(self, x: Tensor) -> Tensor:
        return self.relu(self.main(x) + self.skip(x))


def resnet() -> nn.Module:
    return nn.Sequential(
        *(*_convolution(1, 16), nn.ReLU(), _Block(16, 16, 1), _Block(16, 32, 2), _Block(32, 64, 2)),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)),
    )


def trained(ann: nn.Module, x: Tensor, labels: Tensor) -> nn.Module:
    ann.to(x.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.AdamW(ann.parameters(), weight_decay=0.05)
    steps = _EPOCHS * -(-len(x) // _BATCH)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.005, total_steps=steps)
    for _ in range(_EPOCHS):
        for batch in torch.randperm(len(x)).split(_BATCH):
            optimiser.zero_grad()
            F.cross_entropy(ann(x[batch]), labels[batch]).backward()
            optimiser.step()
            schedule.step()
    return ann.eval()
