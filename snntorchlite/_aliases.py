"""The old paths of modules that have moved, so that saved files still open.

`torch.save` and `pickle` store a class or a function as its module's path and its name. When a
module that defines one moves, add a row to `MOVED_MODULES`.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Both paths are below `snntorchlite`.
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
    "neurons.base": "core.neuron",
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
}

_NEW_PATHS = {f"snntorchlite.{old}": f"snntorchlite.{new}" for old, new in MOVED_MODULES.items()}


class _AliasImporter:
    """Answers the import of an old path with the module at the new one, and loads it only then."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name not in _NEW_PATHS:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module, which `exec_module` replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_NEW_PATHS[module.__name__])


def install() -> None:
    sys.meta_path.append(_AliasImporter())
