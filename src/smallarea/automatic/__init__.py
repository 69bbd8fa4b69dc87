"""`sa.estimate`: it chooses and combines the models."""
