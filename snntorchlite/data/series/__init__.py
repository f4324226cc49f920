"""Interpreting tables and arrays as series: which part is time, a channel, or a label.

`formats/` reads a file's numbers and texts, and the modules here decide what they mean.
"""
