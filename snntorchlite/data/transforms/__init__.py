"""Transforms that apply to examples after they are read: augmentation, and binning of events."""
