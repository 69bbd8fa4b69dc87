"""The race against other packages: `python benchmarks/run.py race`. docs/speed.md gives the method."""
