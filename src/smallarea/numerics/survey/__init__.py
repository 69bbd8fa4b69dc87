"""Design-based variances and regression estimators."""
