"""Converts a trained ANN into a spiking network. `convert.py` runs the stages in order."""
