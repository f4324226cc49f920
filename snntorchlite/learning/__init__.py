"""Plasticity rules, and losses for training with surrogate gradients."""

import lazy_loader

# `snn.losses` is looked up as an attribute of this package, before anything has imported it.
__getattr__, _, _ = lazy_loader.attach(__name__, ["losses"])
