"""Changes to examples after they are read: augmentation, and binning events in time."""
