"""A data set at a path: its splits, its classes, and reading its examples."""
