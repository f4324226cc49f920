"""Labelled examples in memory: the `Examples` interface, and a class for each kind of data."""
