"""What a simulation's recipe may say."""

from typing import Annotated, Literal

from pydantic import Field

from ..errors import InputError, suggestion
from ..runs.recipe_files import (
    NonNegative,
    Positive,
    Table,
    apply_override,
    keys,
    read_table,
    validated,
)

Size = Annotated[int, Field(ge=1, le=2**31)]
Pair = Annotated[list[Size], Field(min_length=2, max_length=2)]


class Simulation(Table):
    network: str
    seed: Annotated[int, Field(ge=0, lt=2**62)] = 0


class CortexRecipe(Simulation):
    """`duration` in ms, and the arguments of `Cortex`."""

    network: Literal["cortex"] = "cortex"
    duration: Size = 1000
    neurons: Size = 1000
    fan_out: Size | None = None
    weight_scale: NonNegative = 1.0


class SheetTable(Table):
    """The arguments of `Sheet`."""

    shape: Pair
    alpha: float
    source: Annotated[int, Field(ge=0)] | None = None
    patch: Pair | None = None
    weights: Annotated[list[float], Field(min_length=2, max_length=2)] = Field(default=[0.0, 0.5])


class PatchRecipe(Simulation):
    """`frames` pictures of `input`, each for `steps`, and the arguments of `PatchNetwork`."""

    network: Literal["patch"] = "patch"
    input: str = "noise"  # "noise", "bars", or a picture, an animated GIF or a folder of pictures
    frames: Size | None = None  # by default, all of a file's, or one
    steps: Size = 250
    from_rest: bool = False  # whether each frame starts afresh, or goes on from the last like video
    input_shape: Pair
    input_gain: Positive = 1000.0
    learning_rate: Annotated[float, Field(ge=0, le=1)] = 0.0
    layers: Annotated[list[SheetTable], Field(min_length=1)]


SIMULATIONS: dict[str, type[Simulation]] = {"cortex": CortexRecipe, "patch": PatchRecipe}


def read_simulation(source: str, overrides: list[str]) -> Simulation:
    values = read_table(source)
    if "network" not in values:
        raise InputError(
            f"{source} names no `network`; if it is for training, use `snntorchlite train`"
        )
    if (name := str(values["network"])) not in SIMULATIONS:
        raise InputError(f"{source}: unknown network {name!r}; {suggestion(name, SIMULATIONS)}")
    for override in overrides:
        apply_override(values, override, keys(SIMULATIONS[name]))
    return validated(SIMULATIONS[name], values, source)
