"""The kernel for effects that are correlated over space, time or responses."""
