"""Finding a data set, and working out which file holds which part of it."""
