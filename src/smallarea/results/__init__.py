"""The result that every estimator returns."""
