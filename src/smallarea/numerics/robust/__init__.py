"""Outlier-robust fitting and prediction."""
