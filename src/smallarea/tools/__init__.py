"""What takes a result: criteria, diagnostics, benchmarking and the like."""
