"""Where the first release kept the command line. The scripts that it installed start it here."""

from .commands.cli import app, main

__all__ = ["app", "main"]
