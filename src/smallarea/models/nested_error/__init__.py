"""The unit-level model (Battese, Harter and Fuller 1988)."""
