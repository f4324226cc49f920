"""Simulating large networks from recipes. This is private; use the `simulate` command."""
