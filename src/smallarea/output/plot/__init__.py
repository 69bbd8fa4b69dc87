"""Pictures of a result. Each function returns a matplotlib figure, to show, change or save."""

from smallarea.output.plot.estimates import compare, intervals, precision, series
from smallarea.output.plot.maps import map
from smallarea.output.plot.model import diagnostics, likelihood, posterior, weights
from smallarea.output.plot.probabilities import pairwise

__all__ = [
    "compare",
    "diagnostics",
    "intervals",
    "likelihood",
    "map",
    "pairwise",
    "posterior",
    "precision",
    "series",
    "weights",
]
