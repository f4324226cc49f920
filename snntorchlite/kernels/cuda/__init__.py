"""Scans as Triton code, their launch, and the trial that each kernel must pass first."""
