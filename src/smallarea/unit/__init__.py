"""Unit-level models."""
