"""Poverty measures over a census, from the incomes themselves and without a law for their errors.

The areas' means of the transformed income are estimated first, as incomes say more than their side of the
line does. A unit's expected poverty then follows from the residuals as they are. What that misses in each
area is estimated like any other mean, so that a wrong model costs precision and causes no bias.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from smallarea.automatic.means import Problem, Solution, Working, area_means, solve
from smallarea.automatic.regression import regress
from smallarea.automatic.scales import Scale
from smallarea.base.arrays import Floats, Ints
from smallarea.numerics.indicators import poverty

_BETTER = 0.98  # Ranks are safe from outliers, so another scale must beat them by this factor.
_POINTS = 400
_STEP = 0.25  # residual standard deviations, on either side of a slope


@dataclass(frozen=True, eq=False)
class Transformed:
    """The incomes `y` on the scale `name`, as `t`."""

    name: str
    y: Floats
    t: Floats

    def expectation(self, e: Floats, weights: Floats, line: float, power: int) -> Callable[[Floats], Floats]:
        """A unit's expected poverty by its prediction, for errors like `e` (Duan's smearing)."""
        order = np.argsort(e)
        ranks = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        errors = np.interp((np.arange(_POINTS) + 0.5) / _POINTS, ranks, e[order])
        incomes, scores = np.sort(self.y), np.sort(self.t)
        grid = np.interp(line, incomes, scores) - np.linspace(errors[-1], errors[0], _POINTS)
        if power:  # Gaps go on growing below the point where all are poor.
            grid = np.append(np.linspace(min(scores[0] - errors[-1], grid[0]), grid[0], 50)[:-1], grid)
        values = poverty(np.interp(grid[:, None] + errors, scores, incomes), line, power).mean(axis=1)
        return lambda predicted: np.interp(predicted, grid, values)


def choose_scale(problem: Problem, y: Floats, line: float) -> tuple[Transformed, dict[str, float]]:
    """The scale on which the regression best tells who is poor, and each scale's Brier score."""
    weights, scales = problem.layout.weights, _scales(y, problem.layout.weights)
    scores = {}
    for name, t in scales.items():
        fitted = regress(problem.layout, t, problem.x, Scale("any", 0.0)).predict(problem.x)
        chance = Transformed(name, y, t).expectation(t - fitted, weights, line, 0)(fitted)
        scores[name] = float(np.average(((y < line) - chance) ** 2, weights=weights))
    best = min(scores, key=lambda name: scores[name] * (_BETTER if name == "rank" else 1))
    return Transformed(best, y, scales[best]), scores


def normality(problem: Problem, y: Floats) -> dict[str, float]:
    """For each scale, 1 − R² of the weighted normal quantile plot of the regression's residuals."""
    weights, distances = problem.layout.weights, {}
    for name, t in _scales(y, weights).items():
        e = t - regress(problem.layout, t, problem.x, Scale("any", 0.0)).predict(problem.x)
        moments = np.cov(e, _normal_scores(e, weights), aweights=weights)
        distances[name] = float(1 - moments[0, 1] ** 2 / max(moments[0, 0] * moments[1, 1], 1e-300))
    return distances


def _scales(y: Floats, weights: Floats) -> dict[str, Floats]:
    return {"rank": _normal_scores(y, weights), "none": y, **({"log": np.log(y)} if y.min() > 0 else {})}


def _normal_scores(y: Floats, weights: Floats) -> Floats:
    codes = np.unique(y, return_inverse=True)[1]
    mass = np.bincount(codes, weights) / weights.sum()
    return np.asarray(ndtri(np.cumsum(mass) - mass / 2)[codes])


def transformed_means(problem: Problem, incomes: Transformed) -> Solution:
    return area_means(
        problem, incomes.t, Scale("any", float(np.average(incomes.t, weights=problem.layout.weights)))
    )


def area_poverty(
    problem: Problem, incomes: Transformed, first: Solution, line: float, power: int
) -> Solution:
    """A measure of Foster, Greer and Thorbecke, from the `first` solution for the transformed incomes."""
    assert problem.census is not None
    layout, beta = problem.layout, first.regression.beta
    effect, doubt = first.estimate - problem.means @ beta, np.sqrt(first.mse)
    e = incomes.t - problem.x @ beta - effect[layout.area]
    values = poverty(incomes.y, line, power)
    scale = Scale("share", float(np.average(values, weights=layout.weights)))
    expected = incomes.expectation(e, layout.weights, line, power)
    step, before = _STEP * first.link.unit, first.shrunk.synthetic - problem.means @ beta

    def of_rows(x: Floats, area: Ints) -> list[Floats]:
        predicted = x @ beta
        centre = predicted + effect[area]
        fitted = (expected(centre - doubt[area]) + expected(centre + doubt[area])) / 2
        slopes = [
            (expected(at + step) - expected(at - step)) / (2 * step)
            for at in (centre, predicted + before[area])
        ]
        return [fitted, scale.variance(fitted), *slopes]

    synthetic, variance, slope, slope_before = problem.census(of_rows)
    fitted = of_rows(problem.x, layout.area)[0]
    # Take out of the residuals what the incomes' own have told already. The two errors are then uncorrelated.
    # The slope is that from before the area's own data, as one that depended on them would cause a bias.
    told = slope_before[layout.area] * e
    within, weights = told - layout.means(told)[layout.area], layout.weights**2
    factor = (weights * within) @ (values - fitted) / max((weights * within) @ told, 1e-300)
    factor = float(np.clip(factor, 0, 2)) if within.any() else 1.0
    working = Working(scale, fitted, synthetic, variance)
    rest = solve(problem, values - factor * told, first.regression, working, None)
    slope = max(factor, 1) * slope  # An area's effect moves all its units, whatever the sample's factor is.
    return replace(
        rest,
        mse=rest.mse + slope**2 * first.mse,
        factor=np.hstack([rest.factor, slope[:, None] * first.factor]),
    )
