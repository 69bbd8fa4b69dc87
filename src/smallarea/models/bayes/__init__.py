"""The Bayesian fits of `fay_herriot` and `nested_error`: priors, two solvers and results."""
