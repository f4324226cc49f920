"""Finding a data set, and working out which file holds which part of it.

`locations` turns the value of `--data` into a path.
`layout_detection` works out what is at that path.
"""
