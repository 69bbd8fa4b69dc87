"""The area-level model that resists outliers."""
