"""Posteriors at given variance parameters, and quadrature over those parameters."""
