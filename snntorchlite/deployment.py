"""A model to export or to turn into integers: a network that steps, and what surrounds it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ._eager_execution import unwrap_compiled
from ._torch_utils import copy_module
from ._user_code import warn_at_user_line
from .backends import backend
from .core.neuron import Neuron
from .core.state import join_path
from .encoding import to_pixel_levels
from .graph.errors import TraceError
from .models import Classifier, SequenceNet
from .models.step_networks import build_step_network
from .readout import Readout
from .sound import SoundEncoder


@dataclass(frozen=True)
class Deployment:
    """A copy of a model, in float32 and `eval()` mode on the CPU, with an example of its input.

    Attributes:
        title: what the model is called.
        network: takes and returns [T, batch, ...].
        example: an input of the network.
        readout: for a classifier, what turns the outputs so far into a label.
        labels_each_step: whether the label is that of the latest output alone.
        image_steps: for an image classifier, the number of steps for which an image is shown.
        sound_encoder: for a classifier of sound, what turns a recording into the input.
        dt: the time step in ms, if it is known.
        class_names: a name for each output, if there are names.
        channel_names: a name for each input, if there are names.
    """

    title: str
    network: nn.Module
    example: Tensor
    readout: Readout | None = None
    labels_each_step: bool = False
    image_steps: int | None = None
    sound_encoder: SoundEncoder | None = None
    dt: float | None = None
    class_names: Sequence[str] = ()
    channel_names: Sequence[str] = ()

    def run(self, x: Tensor) -> Tensor:
        output = self.network(x.clone())  # the network may change its input in place
        return getattr(output, "logits", output)


@contextmanager
def plain_float32() -> Iterator[None]:
    """Run networks in float32 whatever modes are on, and keep the caller's random state."""
    default_dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast("cpu", enabled=False),
            torch.device("cpu"),
            torch.random.fork_rng([]),
            backend("reference"),
        ):
            yield
    finally:
        torch.set_default_dtype(default_dtype)


def prepare(
    net: nn.Module, example: Tensor, class_names: Sequence[str] | None = None
) -> Deployment:
    """Check the arguments, and return the deployment of a copy of the network.

    Raises `TraceError`, in front of whose message the caller puts what it could not do.
    """
    if not isinstance(net, nn.Module):
        raise TypeError(f"the network must be an nn.Module, got {type(net).__name__}")
    if not isinstance(example, Tensor):
        raise TypeError(
            f"the example must be a tensor [T, batch, ...], got {type(example).__name__}; convert "
            "an array with torch.as_tensor, or take one batch from a DataLoader"
        )
    if isinstance(class_names, str):
        raise TypeError("class_names must be a list with a name for each output, not one string")
    with plain_float32():
        model = copy_module(unwrap_compiled(net)).cpu().float().eval()
        deployment = _describe(model, example.detach().cpu().clone())
        _check_example(deployment)
    return replace(deployment, class_names=[str(name) for name in class_names or ()])


def _describe(model: Any, example: Tensor) -> Deployment:
    title = type(model).__name__
    if not isinstance(model, Classifier | SequenceNet):
        return Deployment(title, model, example.float())
    readout: Any = model.readouts[model.readout]
    if isinstance(model, SequenceNet):
        return Deployment(
            title,
            model,
            example.float(),
            readout,
            labels_each_step=model.per_step,
            sound_encoder=model.encoder,
            # For measurements, the default of 1 ms says nothing about the sensor's real rate.
            dt=model.dt if model.encoder or model.dt != 1 else None,
        )
    images = _to_images(model, example)
    return Deployment(
        title,
        build_step_network(model).eval(),
        images.expand(model.steps, *images.shape),
        readout,
        image_steps=model.steps,
        dt=model.dt,
    )


def _to_images(model: Classifier, example: Tensor) -> Tensor:
    """Intensities [B, H, W] or [B, 3, H, W], from images or from a sequence of them."""
    shape = model.image_size if model.channels == 1 else (model.channels, *model.image_size)
    if example.shape[-len(shape) :] != shape:
        raise TraceError(
            f"this {type(model).__name__}: the example must be images [B, "
            f"{', '.join(map(str, shape))}], but it is {list(example.shape)}"
        )
    has_time_axis = example.dim() == 5 or (
        example.dim() == 4 and example.shape[1] != model.channels
    )
    images = example[0] if has_time_axis else example
    return to_pixel_levels(images).reshape(-1, *shape).float() / 255


def _check_example(deployment: Deployment) -> None:
    x = deployment.example
    problem = None
    if x.dim() < 2 or x.numel() == 0:
        problem = f"the example must be [T, batch, ...] and not empty, but it is {list(x.shape)}"
    elif not x.isfinite().all():
        problem = "the example holds NaN or infinity; pass input like that which it will get"
    else:
        numbers = _list_neuron_numbers(deployment.network)
        try:
            deployment.run(x[:2])
        except (RuntimeError, TypeError, ValueError) as error:
            raise TraceError(
                f"this {deployment.title}: it fails on the first steps of the example, "
                f"{list(x[:2].shape)} ({error}). Check that the example is [T, batch, ...] with "
                "the network's sizes, and that `forward` takes any T and any batch size"
            ) from error
        for name, number in _list_neuron_numbers(deployment.network).items():
            if name in numbers and number != numbers[name]:
                warn_at_user_line(
                    f"the attribute {name} changes as the network runs, but it is now taken as a "
                    "constant; if the output depends on it, keep it in the neuron's state"
                )
    if problem:
        raise TraceError(f"this {deployment.title}: {problem}")


def _list_neuron_numbers(network: nn.Module) -> dict[str, float]:
    """The neurons' attributes that are plain numbers, such as a counter of steps."""
    return {
        join_path(path, name): value
        for path, module in network.named_modules()
        if isinstance(module, Neuron)
        for name, value in vars(module).items()
        if type(value) in (int, float)
    }
