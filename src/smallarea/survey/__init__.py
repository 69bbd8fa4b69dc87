"""Design-based estimation from survey records."""
