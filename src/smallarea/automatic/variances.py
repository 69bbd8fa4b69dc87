"""A pooled model for the sampling errors of the areas' mean residuals.

A row's residual is its area's effect, plus √v times a part of its own and a part of its cluster. The two
variances come from all areas together, so that no area's weight rests on its own few rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from smallarea.automatic.layout import Layout
from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError
from smallarea.base.kinds import kind

_CLEAR = 4  # A squared z-score below this is no evidence.
_MOST_DF = 20  # An area with more tells no more about a trend across areas.
_POINTS = 400
_PRIOR_DF = (1, 2, 4, 8, 18, 48, 198)


@kind("area-noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """By area, apart from its effect: the variances of the `sample`'s mean and of the `population`'s.

    `shared` is their covariance. `own` is the spread of the area's own rows over what the model expects, on
    `df` degrees of freedom.
    """

    sample: Floats
    population: Floats
    shared: Floats
    own: Floats
    df: Floats

    def times(self, factor: Floats) -> "Noise":
        return Noise(
            self.sample * factor, self.population * factor, self.shared * factor, self.own / factor, self.df
        )

    @property
    def of_direct(self) -> Floats:
        """The variance of the sample's mean about the population's."""
        return np.maximum(self.sample - 2 * self.shared + self.population, 0)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The `noise`, and the `bias` of each area's weighted mean. The rest is evidence for the user."""

    noise: Noise
    bias: Floats
    unit_variance: float
    cluster_variance: float
    size_power: float
    weights_z: float


def pool(layout: Layout, e: Floats, v: Floats, mean_v: Floats, expected: float | None, trend: bool) -> Pooled:
    """From the residuals `e` (n,), their relative variances `v` (n,), and its population means (M,).

    `expected` is the unit variance that theory gives, if any. With `trend`, variances may follow area size.
    """
    of_units = layout.by_cell(layout.share**2 * v)
    of_clusters = layout.by_cell(layout.share * np.sqrt(v)) ** 2
    seen, df = _spread(layout, e)
    parts = _expected_spread(layout, of_units), _expected_spread(layout, of_clusters)
    unit, cluster = _components(layout, e, v, seen, df, parts, expected)
    unit = max(unit, 1e-12 * float(np.mean(e**2 / v)), 1e-300)
    sizes, cell_sizes = layout.sizes, layout.cell_sizes
    rest = (sizes - layout.of_cells(cell_sizes)) * np.minimum(cell_sizes.mean(), sizes)
    sample = layout.of_cells(unit * of_units + cluster * of_clusters)
    population = unit * np.maximum(mean_v * sizes, layout.sums(v))
    population += cluster * mean_v * (layout.of_cells(cell_sizes**2) + np.maximum(rest, 0))
    shared = (
        unit * layout.means(v) + cluster * layout.of_cells(np.sqrt(of_clusters) * cell_sizes) * mean_v**0.5
    )
    population, shared = population / sizes**2, shared / sizes

    bias, trust, z = _ratio_bias(layout, e, mean_v)
    sample += np.maximum(sample - shared, 0) * (_even_weights(layout) ** trust - 1)
    whole = layout.n >= sizes if layout.known_sizes is not None else np.zeros(layout.count, dtype=bool)
    population = np.where(whole, sample, population)
    shared = np.where(whole, sample, np.minimum(shared, np.minimum(sample, np.sqrt(sample * population))))
    own = np.where(df > 0, seen / np.where(df > 0, unit * parts[0] + cluster * parts[1], 1), 1)
    noise, power = Noise(sample, population, shared, own, df), 0.0
    if trend:
        factor, power = _size_trend(noise, np.log(sizes))
        noise = noise.times(factor)
    return Pooled(noise, bias, unit, cluster, power, z)


def own_factor(noise: Noise) -> Floats:
    """How far each area's variance is from the model's, as far as its own rows can tell.

    The factors have an inverse gamma distribution of mean 1, whose spread is fitted to all areas.
    """
    half, own = noise.df / 2, noise.own

    def loglik(df: int) -> float:
        shape, rate = df / 2 + 1, df / 2
        terms = gammaln(shape + half) - gammaln(shape) + shape * np.log(rate)
        return float(np.sum(terms - (shape + half) * np.log(rate + half * own)))

    prior = max(_PRIOR_DF, key=loglik) if noise.df.any() else 1
    return (prior + noise.df * own) / (prior + noise.df)


def _spread(layout: Layout, e: Floats) -> tuple[Floats, Floats]:
    """Each area's sum of squared cell totals about their group's mean, and its degrees of freedom."""
    share, totals = layout.cell_share, layout.by_cell(layout.share * e)
    part = share / layout.over_group(share)
    seen = layout.of_cells((totals - part * layout.over_group(totals)) ** 2)
    df = layout.of_cells(part * (1 / layout.over_group(part**2) - 1))
    if layout.replicated is not None:
        replicated = layout.replicated(e)
        seen = np.where(np.isfinite(replicated), replicated, seen)
    return seen, np.where(df > 1e-6, df, 0)


def _expected_spread(layout: Layout, variances: Floats) -> Floats:
    """The expectation of `_spread` for independent cell totals with these variances."""
    part = layout.cell_share / layout.over_group(layout.cell_share)
    return layout.of_cells(variances * (1 - 2 * part) + part**2 * layout.over_group(variances))


def _components(
    layout: Layout,
    e: Floats,
    v: Floats,
    seen: Floats,
    df: Floats,
    parts: tuple[Floats, Floats],
    expected: float | None,
) -> tuple[float, float]:
    """The variances of a unit's own part and of its cluster's."""
    told = df > 0
    seen, df, of_units, of_clusters = seen[told], df[told], parts[0][told], parts[1][told]
    if layout.clustered:
        w = layout.weights
        totals = layout.by_cell(w)
        within = e - (layout.by_cell(w * e) / totals)[layout.cell]
        unit = float(w @ (within**2 / v) / np.sum(totals - layout.by_cell(w**2) / totals))
        return unit, _cluster_variance(layout, e / np.sqrt(v), unit, seen, df, of_units, of_clusters)
    if not told.any():
        if expected is None:
            raise InputError(
                "No area has more than one row, so sampling error cannot be told from the differences "
                "between areas. Give the survey's records, or use sa.fay_herriot for direct estimates."
            )
        return expected, 0.0
    ratios = seen / of_units
    unit = float(np.average(ratios, weights=df))
    if expected is None or told.sum() < 5:
        return unit or expected or 0.0, 0.0
    error = float(np.sum((df * (ratios - unit)) ** 2) / df.sum() ** 2)
    return expected + (unit - expected) * _believed((unit - expected) ** 2, _CLEAR * error), 0.0


def _cluster_variance(
    layout: Layout, e: Floats, unit: float, seen: Floats, df: Floats, of_units: Floats, of_clusters: Floats
) -> float:
    """The posterior mean, as few areas may have two clusters and a moment estimate is then often zero.

    The cells' means vary by cluster and by area together, and the prior for the clusters' part is uniform.
    """
    rows = np.bincount(layout.cell)
    squares, count = (layout.by_cell(e) / rows - e.mean()) ** 2, len(rows)
    both = max(float(np.mean(squares - unit / rows)), 0) + float(squares.std()) / count**0.5
    if not len(df) or not both:
        return both / 2
    weight = df / (unit * of_units + both / 2 * of_clusters)
    seen_sum, fixed, slope = weight @ seen, unit * (weight @ of_units), weight @ of_clusters
    moment = (seen_sum - fixed) / slope
    grid = max(both, 1.5 * moment) * (np.arange(_POINTS) + 0.5) / _POINTS
    expected = fixed + slope * grid
    loglik = -df.sum() / 2 * (np.log(expected) + seen_sum / expected)
    return float(np.average(grid, weights=np.exp(loglik - loglik.max())))


def _believed(square: float, noise: float) -> float:
    """The share of an estimate to keep, given its square and what chance would give (James and Stein)."""
    return 1 - noise / square if square > noise else 0.0


def _ratio_bias(layout: Layout, e: Floats, mean_v: Floats) -> tuple[Floats, float, float]:
    """The bias of a weighted mean of few cells whose weights go with their residuals; its trust and z-score.

    The mean of one cell ignores the weight, and has the bias b₁ of an unweighted mean. That of k cells tends
    to b₂/k, the usual bias of a ratio. Between them it is taken as b₂/k + (b₁ − b₂)/k².
    """
    share, area = layout.cell_share, layout.cell_area
    means = layout.by_cell(layout.share * e) / share
    part = share / layout.over_group(share)
    members = layout.over_group(np.ones(len(part)))
    relative = part * members
    deviation = (means - layout.over_group(part * means)) / np.sqrt(mean_v)[area]
    scores, df = (1 - relative) * deviation, max(float(np.sum(1 - 1 / members)), 1)
    if np.abs(relative - 1).max() < 1e-9 or not scores.any():
        return np.zeros(layout.count), 0.0, 0.0
    z = float(scores.sum() / np.linalg.norm(scores))
    trust, k = _believed(z**4, _CLEAR**2), np.maximum(layout.cells, 1)
    first, second = deviation.sum() / df, -(relative**2 @ deviation) / df
    unsampled = np.maximum(1 - layout.n / layout.sizes, 0) * layout.sampled
    return trust * np.sqrt(mean_v) * (second / k + (first - second) / k**2) * unsampled, trust, z


def _even_weights(layout: Layout) -> Floats:
    """The usual loss from unequal weights over each area's own.

    Where weights go with the response, so does an area's own loss, and shrinking by it would be biased.
    """
    k = np.maximum(layout.cells, 1)
    own = np.maximum(layout.of_cells(layout.cell_share**2) * k, 1)
    return np.asarray((1 + (own - 1) @ k / max(np.sum(k - 1), 1) * (1 - 1 / k)) / own)


def _size_trend(noise: Noise, log_size: Floats) -> tuple[Floats, float]:
    """Larger areas are often more varied inside (Fairfield Smith's law): the factors, and their power."""
    told = noise.df > 0
    if told.sum() < 5 or not noise.own[told].any():
        return np.ones(len(told)), 0.0
    own, df = noise.own[told], noise.df[told]
    weight = df / (1 + df / _MOST_DF)
    z = log_size - np.average(log_size[told], weights=weight)
    power = fitted_power(z[told], own, weight, np.linspace(-0.5, 0.5, 21))
    factor = np.exp(power * np.clip(z, z[told].min(), z[told].max()))
    mean = np.average(own / factor[told], weights=df) / np.average(own, weights=df)
    return factor * mean, power


def fitted_power(z: Floats, squares: Floats, weights: Floats, powers: Floats) -> float:
    """The k among `powers` for which `squares` are proportional to exp(kz), shrunk by its standard error."""
    z = z - np.average(z, weights=weights)
    if np.ptp(z) < 1e-6 or not squares.any():
        return 0.0
    power = float(min(powers, key=lambda k: (weights * squares) @ np.exp(-k * z)))  # a gamma regression
    rest = squares * np.exp(-power * z)
    scores = weights * z * (rest / np.average(rest, weights=weights) - 1)
    return power * _believed(power**2, float(scores @ scores / (weights @ z**2) ** 2))
