"""Hierarchical Bayes by quadrature, shared by the area-level and the unit-level models."""
