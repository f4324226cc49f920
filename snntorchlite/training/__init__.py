"""Training by recipe: the loop, its learners, evaluation and checkpoints.

This package is private. Users train through the command line.
"""
