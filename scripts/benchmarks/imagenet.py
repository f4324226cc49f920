"""timm's pretrained ResNet-18, converted, on ImageNet's pictures; about 20 minutes for 900"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import timm
import torch
from PIL import Image
from torch import Tensor

import snntorchlite as snn
from snntorchlite.errors import InputError

from .measuring import Figure

_MODEL = "resnet18.a1_in1k"
_STEPS = (4, 32)


def read_pictures(folder: Path, ann: torch.nn.Module) -> tuple[Tensor, Tensor]:
    """The pictures, prepared as for the model's own evaluation, and the classes in their names."""
    prepare = timm.data.create_transform(**timm.data.resolve_model_data_config(ann))
    files = sorted(folder.glob("*.jpg"))
    pictures = torch.stack([prepare(Image.open(file).convert("RGB")) for file in files])
    return pictures, torch.tensor([int(file.name.partition("_")[0]) for file in files])


def measure(device: torch.device) -> Iterator[Figure]:
    if "IMAGENET" not in os.environ:
        raise InputError(
            "set IMAGENET to a folder with samples/ and test/, each of files CLASS_NAME.jpg"
        )
    folder = Path(os.environ["IMAGENET"])
    ann = timm.create_model(_MODEL, pretrained=True).eval().to(device)
    samples, _ = read_pictures(folder / "samples", ann)
    x, labels = read_pictures(folder / "test", ann)
    with torch.no_grad():
        answers = torch.cat([ann(batch.to(device)).argmax(1).cpu() for batch in x.split(20)])
    exact = 100 * (answers == labels).double().mean().item()

    for steps in _STEPS:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            net = snn.convert(ann, samples, steps)
        with torch.no_grad():
            outputs = [net(one.to(device).expand(steps, 1, *one.shape)).mean(0) for one in x]
        accuracy = 100 * (torch.cat(outputs).argmax(1).cpu() == labels).double().mean().item()
        has_warned = any("too few" in str(warning.message) for warning in said)
        detail = (
            f"ANN {exact:.2f}%, converted {accuracy:.2f}%, on {len(x)} pictures; convert "
            f"{'warns' if has_warned else 'does not warn'}"
        )
        yield Figure(f"accuracy lost at {steps} steps", exact - accuracy, "points", detail)
