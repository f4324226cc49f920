"""the device operations and host reads of each recipe's CUDA path, counted without a GPU"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.models import Cortex
from snntorchlite.runs.recipe_files import read_recipe_values, shipped_recipes
from snntorchlite.simulation.recipe import CortexRecipe, read_simulation
from snntorchlite.simulation.run import build_patch_network
from snntorchlite.training.learners import LEARNERS, build_model
from snntorchlite.training.recipe import read_recipe

from .cuda_route import counting
from .measuring import Figure

# NormAD's batch of 1,000 would spread the set-up wider still, but takes minutes on a CPU.
_NORMAD_IMAGES, _TESTED_IMAGES, _STEPS = 100, 25, 20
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
        is_sequence = values.get("method") == "sequence"
        yield (_simulation if "network" in values else _sequence if is_sequence else _training)(
            name
        )


def _counted(work: Callable[[], Any], warm_up: Callable[[], Any]) -> tuple[int, int]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no path made for a GPU", snn.SlowPathWarning)
        with counting():
            warm_up()
        with counting() as counter:
            work()
    return counter.operations, counter.reads


def _training(name: str) -> Figure:
    recipe, images = read_recipe(name), data.read_split(data.SAMPLE, "test")
    learner = LEARNERS[recipe.method](recipe, build_model(recipe))
    count = _NORMAD_IMAGES if recipe.method == "normad" else learner.batch_size

    def learn(count: int) -> None:
        learner.learn(images.take(slice(count)), 0.0)

    def predict(count: int) -> None:
        learner.model.predict(images.pixels[:count])

    operations, reads = _counted(partial(learn, count), partial(learn, 2))
    testing, testing_reads = _counted(partial(predict, _TESTED_IMAGES), partial(predict, 2))
    return Figure(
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


def _sequence(name: str) -> Figure:
    shape, steps, per_step = _SEQUENCES[name]
    recipe: Any = read_recipe(name, [f"shape={shape}", "classes=6", f"per_step={per_step}"])
    learner, count = (
        LEARNERS[recipe.method](recipe, build_model(recipe)),
        recipe.learning.batch_size,
    )
    label = torch.zeros(steps if recipe.model.per_step else (), dtype=torch.int64)
    learn = partial(learner.learn, snn.pad_batch([(torch.rand(steps, *shape), label)] * count), 0.0)
    operations, reads = _counted(learn, learn)
    counts = {"sequences": count, "steps": steps, "operations": operations, "host_reads": reads}
    detail = f"and {reads} host reads; {count} sequences of {steps:,} steps"
    return Figure(name, operations, "operations for each trained batch", detail, counts)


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
