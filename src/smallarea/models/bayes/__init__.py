"""Priors, and the posterior over the variance parameters, for both levels."""
