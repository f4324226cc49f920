"""From a `step` to a tape, a graph and scans. It knows no device."""
