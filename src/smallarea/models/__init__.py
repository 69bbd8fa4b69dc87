"""One folder for each model: its options, equations, MSE, flags, and what it offers to the tools."""
