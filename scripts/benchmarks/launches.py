"""the operations, host reads and host time of each recipe's CUDA path, found without a GPU"""

import copy
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.models import Cortex
from snntorchlite.runs.recipe_files import read_recipe_values, shipped_recipes
from snntorchlite.simulation.recipe import CortexRecipe, read_simulation
from snntorchlite.simulation.run import build_patch_network
from snntorchlite.training.learners import build_model, choose_learner
from snntorchlite.training.learners.base import Learner
from snntorchlite.training.loop import _epoch
from snntorchlite.training.recipe import read_recipe

from .cuda_route import counting
from .host_time import host_seconds
from .measuring import Figure, race, seconds

# NormAD's batch of 1,000 would spread the set-up wider still, but takes minutes on a CPU.
_NORMAD_IMAGES, _TESTED_IMAGES, _STEPS = 100, 25, 20
_EPOCH_BATCHES = 5
_SMALLER = {"patch_large": 15}  # sheets of this side: the count grows with the synapses
# The shape of a step, their number, and whether each has a label.
_SEQUENCES = {
    "ecg": ([4], 1300, "true"),
    "speech": ([40], 100, "false"),
    "nmnist": ([2, 34, 34], 21, "false"),
}


def measure(device: torch.device) -> Iterator[Figure]:
    for name in shipped_recipes():
        values = read_recipe_values(name)
        if values.get("method") == "series":  # its work depends entirely on the user's data
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no path made for a GPU", snn.SlowPathWarning)
            if "network" in values:
                figures = [_simulation(name)]
            elif values.get("method") == "sequence":
                figures = _sequence(name, device)
            else:
                figures = _training(name, device)
        yield from figures


def _counted(work: Callable[[], Any], warm_up: Callable[[], Any]) -> tuple[int, int]:
    with counting():
        warm_up()
    with counting() as counter:
        work()
    return counter.operations, counter.reads


def _host_time(
    name: str, learner: Learner, examples: data.Examples, device: torch.device
) -> Figure:
    """Time the training loop's own epoch, with its batching and augmentation, on both routes."""

    def copy_learner(device: torch.device | str) -> Learner:
        return type(learner)(learner.recipe, copy.deepcopy(learner.model).to(device))

    def epoch(learner: Learner) -> None:
        _epoch(learner, examples, 0, lambda count: None)

    def host_epoch_seconds() -> float:
        on_cuda_route = copy_learner("cpu")
        learn = on_cuda_route.learn
        learning_times = []

        def learn_on_cuda_route(*arguments: Any) -> dict[str, float]:
            learning_times.append(host_seconds(partial(learn, *arguments)))
            return {}

        with patch.object(on_cuda_route, "learn", learn_on_cuda_route):
            epoch(on_cuda_route)
        with patch.object(on_cuda_route, "learn", lambda *_: {}):
            preparation_time = seconds(partial(epoch, on_cuda_route))
        return preparation_time + sum(learning_times)

    epoch(learner)  # compiles the CPU's kernels
    turns = [(host_epoch_seconds(), seconds(partial(epoch, learner))) for _ in range(3)]
    count = len(examples.labels)
    host, cpu = (1e6 * statistics.median(times) / count for times in zip(*turns, strict=True))
    detail = f"{host:,.0f} µs against {cpu:,.0f} for each {examples.noun}, in an epoch of {count:,}"
    counts = {"host_microseconds": host, "cpu_microseconds": cpu, "examples": count}
    if device.type == "cuda":
        gpu_epoch = partial(epoch, copy_learner(device))
        counts["gpu_microseconds"] = 1e6 * race({"GPU": gpu_epoch}, rounds=3)["GPU"] / count
        detail += f"; really on the GPU, {counts['gpu_microseconds']:,.0f} µs"
    return Figure(f"{name}, host time", host / cpu, "of the CPU's whole time", detail, counts)


def _training(name: str, device: torch.device) -> list[Figure]:
    recipe = read_recipe(name)
    images = data.read_split(data.SAMPLE, "train")
    learner = choose_learner(recipe)(recipe, build_model(recipe))
    if getattr(recipe.model, "filters", None) == "trained":  # an epoch's time depends on them
        learner.model.filters = snn.load(name).filters
    count = _NORMAD_IMAGES if recipe.method == "normad" else learner.batch_size

    def learn(count: int) -> None:
        learner.learn(images.take(slice(count)), 0.0)

    def predict(count: int) -> None:
        learner.model.predict(images.pixels[:count])

    operations, reads = _counted(partial(learn, count), partial(learn, 2))
    testing, testing_reads = _counted(partial(predict, _TESTED_IMAGES), partial(predict, 2))
    launches = Figure(
        name,
        operations / count,
        "operations for each trained image",
        f"{operations:,} and {reads} host reads for a batch of {count}; "
        f"{testing:,} and {testing_reads} to label {_TESTED_IMAGES} images",
        {
            "operations_per_image": operations / count,
            "images": count,
            "operations": operations,
            "host_reads": reads,
            "inference": {
                "images": _TESTED_IMAGES,
                "operations": testing,
                "host_reads": testing_reads,
            },
        },
    )
    epoch_size = _EPOCH_BATCHES * learner.batch_size
    return [launches, _host_time(name, learner, images.take(slice(epoch_size)), device)]


def _sequence(name: str, device: torch.device) -> list[Figure]:
    shape, steps, per_step = _SEQUENCES[name]
    recipe: Any = read_recipe(name, [f"shape={shape}", "classes=6", f"per_step={per_step}"])
    learner, count = (
        choose_learner(recipe)(recipe, build_model(recipe)),
        recipe.learning.batch_size,
    )
    label = torch.zeros(steps if recipe.model.per_step else (), dtype=torch.int64)
    learn = partial(learner.learn, snn.pad_batch([(torch.rand(steps, *shape), label)] * count), 0.0)
    operations, reads = _counted(learn, learn)
    counts = {"sequences": count, "steps": steps, "operations": operations, "host_reads": reads}
    detail = f"and {reads} host reads; {count} sequences of {steps:,} steps"
    launches = Figure(name, operations, "operations for each trained batch", detail, counts)
    epoch_size = _EPOCH_BATCHES * count
    items = list(torch.rand(epoch_size, steps, *shape).numpy())
    examples = data.Sequences(items, label.expand(epoch_size, *label.shape), "arrays")
    return [launches, _host_time(name, learner, examples, device)]


def _simulation(name: str) -> Figure:
    recipe: Any = read_simulation(name, [])
    if isinstance(recipe, CortexRecipe):
        run: Any = Cortex(recipe.neurons, recipe.fan_out, recipe.weight_scale, recipe.seed).run
    else:
        if side := _SMALLER.get(name):
            layers = [layer.model_copy(update={"shape": [side] * 2}) for layer in recipe.layers]
            recipe = recipe.model_copy(update={"input_shape": [side] * 2, "layers": layers})
        white = torch.full(recipe.input_shape, 255, dtype=torch.uint8)
        run = partial(build_patch_network(recipe).run, frames=white)
    short, long = (_counted(partial(run, n * _STEPS), partial(run, 1)) for n in (5, 10))
    operations, reads = (
        (more - less) / (5 * _STEPS) for less, more in zip(short, long, strict=True)
    )
    smaller = f", with sheets of {_SMALLER[name]} × {_SMALLER[name]}" if name in _SMALLER else ""
    return Figure(
        name,
        operations,
        "operations for each step",
        f"and {reads:.1f} host reads{smaller}",
        {"operations_per_step": operations, "host_reads_per_step": reads},
    )
