"""Learning rules and losses."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["losses", "surrogate"])
