"""The Gaussian models with independent effects, in which all but one variance integrates in closed form."""
