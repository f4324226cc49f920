"""Runs scans on a GPU, through Triton.

`codegen` generates a scan's source. `launcher` runs it, or `coupled_launcher` if the layer has
feedback. `self_check` tests each kernel before its first use.
"""
