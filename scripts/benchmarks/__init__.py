"""The measurements behind scripts/benchmark.py, one module for each name that it takes."""
