"""The errors of the wild bootstrap for unit-level models (Rojas-Perilla et al. 2020)."""

import numpy as np

from smallarea.base.arrays import Floats

_TIE = 1e-9  # fitted values this close, in units of the errors' spread, are the same


class WildErrors:
    """Gives a unit the residual of the sampled unit with the nearest fitted value, with a random sign.

    The `residuals` are centred and rescaled to the standard deviation `spread`. Where several sampled units
    share the nearest fitted value, as they do with categorical covariates, one of them is picked at random.
    """

    def __init__(self, fitted: Floats, residuals: Floats, spread: float) -> None:
        order = np.argsort(fitted)
        fitted, residuals = fitted[order], standardized(residuals, spread)[order]
        new = np.append(True, np.diff(fitted) > _TIE * spread)
        residuals = residuals[np.lexsort((residuals, np.cumsum(new)))]
        self._borders = (fitted[new][1:] + fitted[new][:-1]) / 2
        self._signed = np.column_stack([residuals, -residuals]).ravel()
        self._starts = 2 * np.flatnonzero(new)
        self._choices = np.diff(self._starts, append=len(self._signed))

    def draw(self, means: Floats, stream: np.random.Generator) -> Floats:
        """An error for each unit whose value without error is in `means`; any shape."""
        nearest = np.searchsorted(self._borders, means)
        choice = (stream.random(means.shape) * self._choices[nearest]).astype(np.intp)
        return self._signed[self._starts[nearest] + choice]

    def variance(self, means: Floats) -> Floats:
        """The variance of the error that `draw` gives each unit."""
        by_choice = np.add.reduceat(self._signed**2, self._starts) / self._choices
        return by_choice[np.searchsorted(self._borders, means)]


def standardized(values: Floats, spread: float = 1.0) -> Floats:
    """The values centred, and brought to the standard deviation `spread` unless they are all equal."""
    return (values - values.mean()) * (spread / (values.std() or 1.0))
