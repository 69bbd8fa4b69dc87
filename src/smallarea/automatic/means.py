"""From the rows of a sample to the areas' means: a regression, pooled variances, and shrinkage."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smallarea.automatic.layout import Layout
from smallarea.automatic.linking import Link, Shrunk, shrink
from smallarea.automatic.regression import Regression, regress
from smallarea.automatic.scales import Scale
from smallarea.automatic.variances import Pooled, pool
from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.results.uncertainty import coefficient_factor

# The standard deviations that a standardised covariate's coefficient may have, in residual ones. With a
# census the covariates have had their say in the regression, and only what it missed is left.
_RIDGES = np.array([0.1, 0.3, 1, 3, 10, 30])
_RIDGES_AFTER_REGRESSION = np.array([0.03, 0.1, 0.3, 1])
_FEW = 3  # rows, added to both sides of a rate so that chance in tiny samples counts for little

# The areas' means (k, M) of the k values that a function gives for the census's rows: their design and area.
CensusMeans = Callable[[Callable[[Floats, Ints], list[Floats]]], Floats]


@dataclass(frozen=True, eq=False)
class Problem:
    """The sample's design `x` (n, p), whose first column is 1, and its population `means` (M, p).

    Without a `census` the covariates are the areas' own. With one, the areas may have `further`
    covariates (M, q). `basis` is that of a spatial effect. The last `blind` areas have rows but no
    covariates, and so serve the sampling variances alone.
    """

    layout: Layout
    x: Floats
    means: Floats
    census: CensusMeans | None = None
    further: Floats | None = None
    basis: Floats | None = None
    blind: int = 0

    @property
    def linked(self) -> Bools:
        """The areas that the model of the areas is fitted to."""
        return self.layout.sampled & (np.arange(self.layout.count) < self.layout.count - self.blind)


@dataclass(frozen=True, eq=False)
class Working:
    """Predictions: `fitted` for the rows, and the areas' means of them and of their variances."""

    scale: Scale
    fitted: Floats
    synthetic: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimates, with their `mse` and its `factor`, and the steps that led there."""

    estimate: Floats
    mse: Floats
    factor: Floats
    regression: Regression
    pooled: Pooled
    link: Link
    shrunk: Shrunk


def area_means(problem: Problem, y: Floats, scale: Scale) -> Solution:
    """Estimate each area's mean of `y`."""
    regression = regress(problem.layout, y, problem.x, scale)
    working = _working(problem, regression)
    found = solve(problem, y, regression, working, _bernoulli(y, scale))
    if problem.census is None:
        return found
    # The coefficients' error counts as far as the area's covariates differ from those that its estimate saw.
    layout, gamma = problem.layout, found.shrunk.gamma[:, None]
    seen = np.column_stack([layout.means(column) for column in problem.x.T])
    overall = np.average(
        seen, axis=0, weights=layout.sampled / (found.shrunk.spread + found.shrunk.noise.sample)
    )
    apart = scale.slope(working.synthetic)[:, None] * (problem.means - gamma * seen - (1 - gamma) * overall)
    factor = coefficient_factor(apart, regression.covariance)
    return replace(found, mse=found.mse + (factor**2).sum(axis=1), factor=np.hstack([found.factor, factor]))


def solve(
    problem: Problem, y: Floats, regression: Regression, working: Working, expected: float | None
) -> Solution:
    """Shrink the areas' mean residuals. `expected` is a unit's variance at the overall mean, if known."""
    layout, scale, e = problem.layout, working.scale, y - working.fitted
    v = scale.variance(working.fitted)
    pooled = pool(layout, e, v, working.variance, expected, trend=not scale.is_share)
    covariates, offset = problem.means[:, 1:], np.full(layout.count, scale.link(np.array(scale.mean)))
    if problem.census is not None:
        offset = scale.link(working.synthetic)
        further = [] if problem.further is None else [problem.further]
        covariates = np.column_stack([covariates, *further, offset, np.log(layout.sizes)])
    if pooled.bias.any():
        covariates = np.column_stack([covariates, _sampling_rate(layout)])
    link = Link(
        scale=scale,
        direct=working.synthetic + layout.means(e) - pooled.bias,
        sampled=problem.linked,
        noise=pooled.noise,
        start=working.synthetic,
        offset=offset,
        covariates=standardised(covariates, problem.linked)[0],
        ridges=_RIDGES if problem.census is None else _RIDGES_AFTER_REGRESSION,
        sizes=layout.sizes,
        unit=float(np.sqrt(max(np.average(e**2 / v, weights=layout.weights), 1e-16 * y.var()))),
        basis=problem.basis,
    )
    shrunk = shrink(link)
    return Solution(shrunk.estimate, shrunk.mse, shrunk.factor, regression, pooled, link, shrunk)


def _sampling_rate(layout: Layout) -> Floats:
    """Where the chance of selection goes with the response, so does the size of an area's sample.

    Without this covariate the areas with much data, which lead the fit, would be unlike the others.
    """
    known = layout.known_sizes
    expected = 0 if known is None else known * layout.n.sum() / known.sum()
    return np.log((layout.n + _FEW) / (expected + _FEW))


def direct_variances(layout: Layout, y: Floats, scale: Scale, means: Floats) -> Floats:
    """The pooled variances of the areas' plain weighted means, where the true ones are about `means`."""
    v = scale.variance(means)
    pooled = pool(layout, y - means[layout.area], v[layout.area], v, _bernoulli(y, scale), not scale.is_share)
    return np.where(layout.sampled, pooled.noise.of_direct, np.nan)


def _bernoulli(y: Floats, scale: Scale) -> float | None:
    return scale.mean * (1 - scale.mean) if scale.is_share and ((y == 0) | (y == 1)).all() else None


def standardised(columns: Floats, sampled: Bools) -> tuple[Floats, Floats, Floats]:
    """The columns (M, q) in the sampled areas' standard units, their centres and spreads. Constants are 0."""
    centre, spread = columns[sampled].mean(axis=0), columns[sampled].std(axis=0)
    spread = np.where(spread > 1e-10 * np.abs(centre), spread, np.inf)
    return (columns - centre) / spread, centre, spread


def _working(problem: Problem, regression: Regression) -> Working:
    scale = regression.scale

    def of_rows(x: Floats, _: Ints) -> list[Floats]:
        fitted = regression.predict(x)
        return [fitted, scale.variance(fitted)]

    if problem.census is None or scale.family == "any":
        synthetic, variance = of_rows(problem.means, np.arange(len(problem.means)))
    else:
        synthetic, variance = problem.census(of_rows)
    return Working(scale, regression.predict(problem.x), synthetic, variance)
