"""Learning rules, surrogate gradients and losses."""
