"""The old paths of modules that have moved, so that saved files still open.

`torch.save` and `pickle` store a class or a function as its module's path and its name. When a
module that defines one moves, add a row to `MOVED_MODULES`. When its names go to several modules,
add a row to `SPLIT_MODULES` instead. All paths in both tables are relative to `snntorchlite`.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old path, and the module's path today.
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
    "neurons.adaptive": "neurons.adaptive_lif",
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
    "synapses.running": "synapses.cumulative",
    "synapses.sparse": "synapses.sparse_connections",
    "training.data": "data.datasets.image_dataset",
}

# Each old path, and today's module for each name that a saved file can refer to there.
SPLIT_MODULES = {
    "neurons.base": {"Neuron": "core.neuron", "Output": "core.state", "detach": "core.state"},
}

_PREFIX = "snntorchlite."
_OLD_PATHS = {_PREFIX + path for path in MOVED_MODULES | SPLIT_MODULES}


class _AliasImporter:
    """Imports old paths. Today's module is loaded only when its old path is asked for."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in _OLD_PATHS:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which `exec_module` replaces or fills."""

    def exec_module(self, module: ModuleType) -> None:
        old_path = module.__name__.removeprefix(_PREFIX)
        if old_path in MOVED_MODULES:
            sys.modules[module.__name__] = import_module(_PREFIX + MOVED_MODULES[old_path])
            return
        for name, new_path in SPLIT_MODULES[old_path].items():
            setattr(module, name, getattr(import_module(_PREFIX + new_path), name))


def install() -> None:
    """Make the old paths importable. Python asks this importer last, so a real file always wins."""
    sys.meta_path.append(_AliasImporter())
