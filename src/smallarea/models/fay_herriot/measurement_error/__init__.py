"""The area-level model whose covariates are estimates."""
