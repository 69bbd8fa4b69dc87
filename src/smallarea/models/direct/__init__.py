"""Survey designs, direct estimates, GREG and smoothed variances."""
