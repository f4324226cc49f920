"""From a trained ANN to a spiking network: trace it, set thresholds, build, and calibrate."""
