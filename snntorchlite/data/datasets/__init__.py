"""Data sets on disk: the `DataSet` interface, and a subclass for each kind of data."""
