"""Recipes, data sets, the training loop and checkpoints. Private: use the command line."""
