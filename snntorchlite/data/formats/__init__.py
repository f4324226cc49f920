"""A reader for each kind of file that `--data` accepts."""
