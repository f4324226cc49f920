"""The `simulate` command: runs a large network from a recipe, and saves its spikes."""

from itertools import pairwise
from pathlib import Path

from .._files import write_atomically
from ..errors import InputError, escape_unprintable
from ..runs import folder as run_folder
from ..runs.recipe_files import to_toml
from ..simulation.recipe import CortexRecipe, PatchRecipe, read_simulation
from ..simulation.result_files import write_results
from ..simulation.run import SimulationResult, run_cortex, run_patch
from .devices import choose_device
from .terminal import Terminal


def simulate(
    recipe_name: str, out: Path | None, device_name: str, overrides: list[str], overwrite: bool
) -> None:
    recipe = read_simulation(recipe_name, overrides)
    device = choose_device(recipe.network, device_name)
    out = out or run_folder.default_folder(Path(recipe_name).stem, latest=overwrite)
    with run_folder.lock_folder(out):
        if (out / "recipe.toml").exists() and not overwrite:
            raise InputError(f"{out} already holds a run; add --overwrite, or choose another --out")
        try:
            if isinstance(recipe, CortexRecipe):
                result = run_cortex(recipe, device, Terminal())
            else:
                assert isinstance(recipe, PatchRecipe)
                result = run_patch(recipe, device, Terminal())
        except ValueError as error:  # The recipe's values do not fit together.
            raise InputError(f"{recipe_name}: {error}") from None
        write_results(out, result)
        write_atomically(out / "recipe.toml", to_toml(recipe).encode())
    _print_summary(result)
    print(escape_unprintable(f"Saved in {out}"))


def _print_summary(result: SimulationResult) -> None:
    seconds = result.length * result.dt / 1000
    print(f"{result.starts[-1]:,} neurons and {result.synapses:,} synapses, for {seconds:g} s")
    rates = []
    for start, stop in pairwise(result.starts):  # each layer's range of neuron indices
        spike_count = ((start <= result.neurons) & (result.neurons < stop)).sum()
        rates.append(f"{spike_count / (stop - start) / seconds:.1f} Hz")
    heading = "mean rate by layer" if len(rates) > 1 else "mean rate"
    print(f"{len(result.steps):,} spikes; {heading}: {', '.join(rates)}")
    for remark in result.remarks:
        print(remark)
