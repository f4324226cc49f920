"""Readers for the kinds of file that `--data` takes. Each gives arrays of images and labels."""
