"""Where the first release kept the surrogates. Modules that it saved name them here."""

from ..neurons.surrogate import *  # noqa: F403
