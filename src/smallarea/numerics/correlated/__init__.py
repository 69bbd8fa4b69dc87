"""Effects that are correlated over space, time or responses."""
