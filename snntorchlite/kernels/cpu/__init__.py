"""Scans as numba code, and the threads, memory and vector maths that CPU kernels share."""
