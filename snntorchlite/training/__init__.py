"""Training recipes, the loop, its learners and checkpoints. Private: use the command line."""
