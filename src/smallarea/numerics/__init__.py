"""Kernels, quadrature and resampling, on arrays alone."""
