"""The area-level model for several responses."""
