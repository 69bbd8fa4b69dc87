"""Notes on a nested error fit that runs, but may not be what the user meant."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import listing, quoted
from smallarea.base.notes import warn
from smallarea.inputs.columns import stored_numbers
from smallarea.inputs.formulas.linearity import is_linear
from smallarea.inputs.population.source import Population, PopulationSource
from smallarea.inputs.responses import note_outside_range
from smallarea.models.nested_error.sample import UnitSample

_WEIGHT_NAME = re.compile(
    r"(.*[^a-z])?(p|f|s|hh|pop|per|person|final|sample|samp|survey|design)?(weights?|wgts?|wts?)([^a-z].*)?"
    r"|w|pw|p?wgtp|[hm]?v005|wtmec\w*|wtint\w*|_llcpwt|factor|fexp|peso|poids"
)
_CLEAR = 3.3  # standard errors: chance gives that once in a thousand samples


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
    """Note estimates that a linear model took outside the response's range."""
    if not sample.is_binary:
        note_outside_range(sample.y, estimate, labels, sample.formula.response_name)
    elif (outside := (estimate < -1e-9) | (estimate > 1 + 1e-9)).any():
        warn(
            f"The response is 0 or 1, but the estimate lies outside [0, 1] for {listing(labels[outside])}. "
            'family="binomial" keeps shares within it.'
        )


def without_weights(sample: UnitSample) -> UnitSample:
    """The sample for a Bayesian fit, which leaves out the weights that a survey brings."""
    if sample.weights is None:
        return sample
    if np.ptp(sample.weights) > 1e-9 * sample.weights.max():
        warn(
            "A Bayesian fit does not use the survey's weights. Put the variables that they depend on into "
            "the formula, or use sa.estimate, which respects the design."
        )
    return replace(sample, weights=None, unused_weights=sample.weights)


def review_design(sample: UnitSample, residuals: Floats, mse: Floats | None) -> None:
    """Note weights and clusters that the model leaves out, where its `residuals` show that they matter."""
    if not residuals.any():
        return
    for subject, weights in _unused_weights(sample).items():
        terms = (weights / weights.mean() - 1) * (residuals - residuals.mean()) / len(weights)
        sums = terms if sample.clusters is None else np.bincount(sample.clusters, terms)
        if abs(shift := terms.sum()) <= _CLEAR * np.linalg.norm(sums):
            continue
        # A shift that is small beside the standard errors does no harm, however clear it is.
        typical = np.median(mse) if mse is not None else residuals.var() / np.median(sample.counts)
        if abs(shift) > 0.25 * np.sqrt(typical):
            side = "higher" if shift > 0 else "lower"
            warn(
                f"{subject} that matter, and the model ignores them: with them the mean of "
                f"{sample.formula.response_name} is about {abs(shift):.2g} {side} "
                "than the model has it. Use sa.estimate, which respects the design, or weights= with REML."
            )
    review_clusters(sample, residuals, "Use sa.estimate, or sa.multilevel with a term for the clusters.")


def review_clusters(sample: UnitSample, residuals: Floats, remedy: str) -> None:
    """Note a survey's clusters if the `residuals` of a model without them are alike there."""
    if sample.clusters is None:
        return
    cells = np.unique(sample.clusters * len(sample.labels) + sample.codes, return_inverse=True)[1]
    products = np.bincount(cells, residuals) ** 2 - np.bincount(cells, residuals**2)
    effect = 1 + products.sum() / (residuals @ residuals)
    if effect > 1.25 and products.sum() > _CLEAR * np.linalg.norm(products):
        warn(
            f"Units in the same cluster are alike (a design effect of at least {effect:.2g}), and the model "
            f"ignores the clusters, so its MSE is too small. {remedy}"
        )


def _unused_weights(sample: UnitSample) -> dict[str, Floats]:
    """A survey's weights; or the positive columns outside the model that are named as weights are."""
    if sample.unused_weights is not None:
        return {"The survey has weights": sample.unused_weights}
    if sample.weights is not None:
        return {}
    used, found = (*sample.formula.response_columns, *sample.formula.covariate_columns), {}
    for name in sample.table.columns.tolist():
        if _WEIGHT_NAME.fullmatch(str(name).lower()) and name not in used:
            if (values := stored_numbers(sample.table, name)) is None:
                values = sample.table[name].to_numpy()
            if values.ndim == 1 and values.dtype.kind in "iuf" and ((values > 0) & (values < np.inf)).all():
                found[f"If column {name!r} holds survey weights, they are weights"] = values.astype(float)
    return found
