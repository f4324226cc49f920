"""The old paths of modules that have moved, so that saved files still open.

`torch.save` and `pickle` store a class or a function as its module's path and its name. When a
module that defines one moves, add a row to `MOVED_MODULES`.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any

# Each old path, and the module's path today. Both are relative to `snntorchlite`.
MOVED_MODULES = {
    "cli": "commands.cli",  # the first release installed a script that imports it
    "containers.folding": "containers.across_time",
    "containers.running": "containers.run",
    "containers.spiking": "containers.relu_replacement",
    "conversion.converting": "conversion.convert",
    "data.events": "data.transforms.event_binning",
    "data.reading": "data.datasets.image_dataset",
    "data.sequences": "data.examples.sequences",
    "data.signals": "data.datasets.sequence_dataset",
    "learning.surrogate": "core.surrogate",
    "metrics": "activity_report",
    "models.cortex": "models.izhikevich_cortex",
    "models.patch": "models.locally_connected_network",
    "models.sparse": "models.sparse_network",
    "neurons.adaptive": "neurons.adaptive_lif",
    "neurons.base": "",  # it was split, and the package itself has all its public names
    "neurons.constants": "_checks",
    "neurons.cuba": "neurons.cuba_lif",
    "neurons.integer": "neurons.integer_lif",
    "neurons.integrator": "neurons.leaky_integrator",
    "neurons.state": "core.state",
    "neurons.surrogate": "core.surrogate",
    "neurons.symplectic": "neurons.symplectic_lif",
    "synapses.decay": "synapses.decay_current",
    "synapses.filters": "synapses.filter_bank",
    "synapses.fixed": "synapses.scale_and_rearrange",
    "synapses.patches": "synapses.patch_connections",
    "synapses.running": "synapses.running_totals",
    "synapses.sparse": "synapses.sparse_connections",
    "training.data": "data.datasets.image_dataset",
}


class _AliasImporter:
    """Imports old paths. Today's module is loaded only when its old path is asked for."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != "snntorchlite" or path not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self, loader_state=MOVED_MODULES[path])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which `exec_module` replaces."""

    def exec_module(self, module: Any) -> None:
        new_path = module.__spec__.loader_state
        sys.modules[module.__name__] = import_module(f".{new_path}", "snntorchlite")


def install() -> None:
    """Make the old paths importable. Python asks this importer last, so a real file always wins."""
    sys.meta_path.append(_AliasImporter())
