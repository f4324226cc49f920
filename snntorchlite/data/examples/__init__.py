"""Labelled images and sequences in memory, as training and evaluation take them."""
