"""The keys of a simulation's recipe, with their defaults and their limits."""

from typing import Annotated, Literal

from pydantic import Field

from ..errors import InputError, suggest_choice
from ..runs.recipe_files import (
    NonNegative,
    Positive,
    RecipeTable,
    apply_override,
    list_recipe_keys,
    read_recipe_values,
    validate_recipe,
)

Size = Annotated[int, Field(ge=1, le=2**31)]
Shape = Annotated[list[Size], Field(min_length=2, max_length=2)]  # rows and columns
Range = Annotated[list[float], Field(min_length=2, max_length=2)]  # the lowest and highest value


class SimulationRecipe(RecipeTable):
    """The keys that every simulation has."""

    network: str
    seed: Annotated[int, Field(ge=0, lt=2**62)] = 0


class CortexRecipe(SimulationRecipe):
    """A run of `Cortex`. All keys but `duration` are its arguments."""

    network: Literal["cortex"] = "cortex"
    duration: Size = 1000  # ms
    neurons: Size = 1000
    fan_out: Size | None = None
    weight_scale: NonNegative = 1.0


class SheetTable(RecipeTable):
    """One layer of a patch network. The keys are the arguments of `Sheet`."""

    shape: Shape
    alpha: float
    source: Annotated[int, Field(ge=0)] | None = None
    patch: Shape | None = None
    weights: Range = Field(default=[0.0, 0.5])


class PatchRecipe(SimulationRecipe):
    """A run of `PatchNetwork`. The keys from `input_shape` on are its arguments."""

    network: Literal["patch"] = "patch"
    input: str = "noise"  # "noise", "bars", or the path of a picture, a GIF or a folder of pictures
    frames: Size | None = None  # by default, all frames at a path, or one of noise or bars
    steps: Size = 250  # for each frame
    from_rest: bool = False  # whether the state is reset for each frame, or carried on as in video
    input_shape: Shape
    input_gain: Positive = 1000.0
    learning_rate: Annotated[float, Field(ge=0, le=1)] = 0.0
    layers: Annotated[list[SheetTable], Field(min_length=1)]


_RECIPE_TYPES: dict[str, type[SimulationRecipe]] = {"cortex": CortexRecipe, "patch": PatchRecipe}


def read_simulation(source: str, overrides: list[str]) -> SimulationRecipe:
    """Read a shipped recipe or a TOML file, and apply the "key=value" overrides of `--set`."""
    values = read_recipe_values(source)
    if "network" not in values:
        raise InputError(
            f"{source} names no `network`; if it is for training, use `snntorchlite train`"
        )
    network = str(values["network"])
    if network not in _RECIPE_TYPES:
        hint = suggest_choice(network, _RECIPE_TYPES)
        raise InputError(f"{source}: unknown network {network!r}; {hint}")
    recipe_type = _RECIPE_TYPES[network]
    for override in overrides:
        apply_override(values, override, list_recipe_keys(recipe_type))
    return validate_recipe(recipe_type, values, source)
