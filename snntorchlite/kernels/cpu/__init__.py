"""Runs scans on the CPU, through numba, and holds the tools that all CPU kernels share.

`codegen` generates a scan's source. `launcher` splits the neurons into blocks, or
`coupled_launcher` does if the layer has feedback. `job_descriptor` lays that work out in memory,
and `threads` runs it.
"""
