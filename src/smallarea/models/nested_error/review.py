"""Notes on a nested error fit that runs, but may not be what the user meant."""

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import listing, quoted
from smallarea.base.notes import warn
from smallarea.inputs.linearity import is_linear
from smallarea.inputs.population import Population, PopulationSource
from smallarea.models.nested_error.sample import UnitSample


def review_inputs(sample: UnitSample, population: Population, source: PopulationSource) -> None:
    """Note a response on another scale, and covariates that the two tables seem to measure differently."""
    formula = sample.formula
    if not sample.is_binary and not is_linear(formula.response or "", formula.response_columns, ()):
        warn(
            f"The estimates are area means of {formula.response_name}, and transforming them back does not "
            "give means on the original scale. For those, use sa.ebp with transform=."
        )
    _compare_covariates(sample, population, source)


def _compare_covariates(sample: UnitSample, population: Population, source: PopulationSource) -> None:
    """Compare the sample's means with those that its areas would give, as where totals stand for means.

    Unequal selection can move a mean by a good part of a standard deviation, so only more than one counts.
    """
    n, back = len(sample.y), np.linalg.inv(sample.encoding.to_basis)
    shares = np.full(n, 1 / n) if sample.weights is None else sample.weights / sample.weights.sum()
    seen = shares @ sample.x @ back
    expected = np.bincount(sample.codes, shares) @ population.means[population.sampled]
    # The columns of x are orthonormal, so a column of the design has the length of its column in `back`.
    squares = (back**2).sum(axis=0) / n
    spread = np.sqrt(np.maximum(squares - (np.ones(n) @ sample.x @ back / n) ** 2, 1e-12 * squares))
    apart = np.flatnonzero(np.abs(expected - seen) > spread * max(1, 5 * np.linalg.norm(shares)))
    if len(apart):
        names = sample.encoding.columns
        shown = "; ".join(f"{quoted(names[j])} {seen[j]:.4g} against {expected[j]:.4g}" for j in apart[:5])
        warn(
            f"In the sampled areas, some covariates have very different means in the sample and in "
            f"{source.name}: {shown}. Check their units and definitions, and that means and totals were not "
            "mixed up."
        )


def review_estimates(sample: UnitSample, labels: pd.Index, estimate: Floats) -> None:
    """Note shares that a linear model took outside [0, 1]."""
    outside = (estimate < -1e-9) | (estimate > 1 + 1e-9)
    if outside.any() and sample.is_binary:
        warn(
            f"The response is 0 or 1, but the estimate lies outside [0, 1] for {listing(labels[outside])}. "
            'family="binomial" keeps shares within it.'
        )
