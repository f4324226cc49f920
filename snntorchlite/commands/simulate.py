"""What `simulate` does, once its arguments are parsed."""

from itertools import pairwise
from pathlib import Path

from .._files import write_atomically
from ..errors import InputError, printable
from ..runs import folder as run_folder
from ..runs.recipe_files import to_toml
from ..simulation.networks import run_cortex, run_patch
from ..simulation.recipe import CortexRecipe, PatchRecipe, read_simulation
from ..simulation.results import write_results
from .devices import device_for
from .terminal import Terminal


def simulate(
    name: str, out: Path | None, device: str, overrides: list[str], overwrite: bool
) -> None:
    recipe = read_simulation(name, overrides)
    where = device_for(recipe.network, device)
    out = out or run_folder.default_folder(Path(name).stem, latest=overwrite)
    with run_folder.claimed(out):
        if (out / "recipe.toml").exists() and not overwrite:
            raise InputError(f"{out} already holds a run; add --overwrite, or choose another --out")
        try:
            if isinstance(recipe, CortexRecipe):
                result = run_cortex(recipe, where, Terminal())
            else:
                assert isinstance(recipe, PatchRecipe)
                result = run_patch(recipe, where, Terminal())
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
        write_results(out, result)
        write_atomically(out / "recipe.toml", to_toml(recipe).encode())
    seconds = result.length * result.dt / 1000
    print(f"{result.starts[-1]:,} neurons and {result.synapses:,} synapses, for {seconds:g} s")
    rates = []
    for first, last in pairwise(result.starts):
        count = ((first <= result.neurons) & (result.neurons < last)).sum()
        rates.append(f"{count / (last - first) / seconds:.1f} Hz")
    which = "mean rate by layer" if len(rates) > 1 else "mean rate"
    print(f"{len(result.steps):,} spikes; {which}: {', '.join(rates)}")
    print(*result.remarks, printable(f"Saved in {out}"), sep="\n")
