"""Effects over space and time."""
