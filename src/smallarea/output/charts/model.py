"""Charts that check a model, and charts of its parameters."""

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from smallarea.base.arrays import Bools, Floats
from smallarea.output.charts.chart import Axis, Band, Chart, Line, Mark, Points, Rule, spans
from smallarea.output.charts.estimates import evenly, point_names
from smallarea.output.colours import BLUE, GREY, INK, ORANGE, VERMILION
from smallarea.output.views import short_name
from smallarea.results.contents import Contents
from smallarea.results.fitted import Examined
from smallarea.results.result import Result, contents
from smallarea.tools.diagnose import Diagnostics, varies

_TAIL, _MIDDLE = 100, 600
_MOST_INFLUENTIAL = 15
_LIKELIHOOD_DEPTH = 5
_UNEQUAL = "Unequal shrinkage bends this plot even if the model holds"
_PARAMETERS = {
    "sigma_u": "standard deviation of the area effects",
    "sigma2_u": "variance of the area effects",
    "ratio": "ratio of area to unit variance",
    "phi": "spatial share of the variance",
}


def diagnostic_charts(fit: Result, found: Diagnostics, *, raw_effects: bool) -> list[Chart]:
    """Normality of the residuals and the effects, residuals against the regression, and influence.

    At area level the standardised residuals hold the effects too. `raw_effects` adds the predicted effects
    as they are, which need not look normal under a true model, because they are shrunk unequally.
    """
    model = Examined.behind(contents(fit), "sa.diagnose")
    residuals, effects = found.standardized_residuals, found.standardized_effects
    by_area = not model.has_units
    drawn = [*_normality(residuals, "Residuals", named=by_area), *_normality(effects, "Area effects")]
    if raw_effects and effects is None and not model.joint and model.result.random_effects is not None:
        predicted = model.result.random_effects["estimate"].reindex(model.cells)
        drawn += _normality(predicted, "Shrunken area effects", band=False)
    if residuals is not None and not model.joint and varies(regression := model.residuals().regression):
        drawn.append(against_regression(pd.Series(regression), residuals, named=by_area))
    if found.influence.notna().any():
        drawn.append(influence(found.influence))
    return drawn


def _normality(values: pd.Series | None, name: str, *, named: bool = True, band: bool = True) -> list[Chart]:
    if values is None or not varies(values.to_numpy(float)):
        return []
    return [quantiles(values, name, named=named, band=band), density(values, name)]


def quantiles(values: pd.Series, name: str, *, named: bool, band: bool = True) -> Chart:
    """A normal Q-Q plot of the values in standard units, with the pointwise 95% band of the order statistics.

    Of many values, both tails are drawn whole and the middle at evenly spaced ranks. Only `named` points
    show their labels.
    """
    values = _standard(values).sort_values()
    n = len(values)
    tails = np.arange(min(_TAIL, n))
    ranks = np.unique(np.concatenate([tails, evenly(n, _MIDDLE), n - 1 - tails]))
    expected = ndtri((ranks + 0.625) / (n + 0.25))
    low, high = (ndtri(betaincinv(ranks + 1, n - ranks, p)) for p in (0.025, 0.975))
    names = point_names(values.index) if named else []
    return Chart(
        f"{name}: normal Q-Q plot",
        Axis("Expected under a normal distribution"),
        Axis("Observed, in standard deviations"),
        [
            *[Band(expected, low, high, GREY, "95% range of each point")] * band,
            Line(expected[[0, -1]], expected[[0, -1]], GREY, "" if band else _UNEQUAL, dashed=True, width=1),
            Points(expected, values.iloc[ranks], names=names),
        ],
        "Normal values follow the line. A bend is skewness, and ends that leave the band are outliers.",
    )


def density(values: pd.Series, name: str) -> Chart:
    """A Gaussian kernel density of the values in standard units, by Silverman's rule, beside the normal."""
    z = _standard(values).to_numpy()
    spread = min(1.0, float(np.subtract(*np.quantile(z, [0.75, 0.25]))) / 1.34) or 1.0
    edges = np.linspace(min(z.min() - 1, -3.5), max(z.max() + 1, 3.5), 401)
    width = max(0.9 * spread * len(z) ** -0.2, edges[1] - edges[0])
    grid = (edges[1:] + edges[:-1]) / 2
    smooth = _normal((grid[:, None] - grid) / width) @ np.histogram(z, edges)[0] / (len(z) * width)
    return Chart(
        f"{name}: density",
        Axis("Standard deviations"),
        Axis("Density", floor=0),
        [
            Band(grid, np.zeros(len(grid)), smooth, opacity=0.15),
            Line(grid, smooth, label="Observed"),
            Line(grid, _normal(grid), INK, "Normal", dashed=True, width=1.2),
        ],
        "The two curves should be close. With few values, some difference is expected.",
    )


def against_regression(predicted: pd.Series, residuals: pd.Series, *, named: bool) -> Chart:
    """Residuals against the regression x′β̂, with the mean in each tenth of many."""
    names = point_names(residuals.index) * named
    marks: list[Mark] = [Rule("y", 0), Points(predicted, residuals, names=names)]
    if len(residuals) >= 200:
        tenths = np.array_split(np.argsort(predicted.to_numpy(), kind="stable"), 10)
        x, y = ([values.iloc[rows].mean() for rows in tenths] for values in (predicted, residuals))
        marks.append(Line(x, y, VERMILION, "Mean of each tenth"))
    return Chart(
        "Residuals against the regression",
        Axis("Regression, on the scale of the fit"),
        Axis("Standardized residual"),
        marks,
        "Look for an even band. A curve suggests a missing term, and a funnel a transformation.",
    )


def influence(distances: pd.Series) -> Chart:
    """The areas with the largest Cook's distances."""
    top = distances.dropna().nlargest(_MOST_INFLUENTIAL)[::-1]
    places = np.arange(len(top))
    y, x = spans(places, np.zeros(len(top)), top)
    among = f", top {len(top)} of {len(distances):,}" if len(top) < len(distances) else ""
    return Chart(
        f"Influence{among}",
        Axis("Cook's distance", floor=0),
        Axis(names=[short_name(label) for label in top.index]),
        [Line(x, y, opacity=0.6), Points(top, places, names=point_names(top.index))],
        "How far the coefficients move when an area is left out. A distance near 1 is large.",
    )


def posteriors(table: pd.DataFrame) -> list[Chart]:
    """The prior and the posterior density of each parameter in a fit's table `prior_posterior`."""
    charts = []
    for name, rows in table.groupby("parameter", sort=False):
        # A density may be unbounded at an end, which would flatten all the rest.
        offset = rows["value"] - rows["value"].min()
        inner = offset.between(0.005 * offset.max(), 0.995 * offset.max())
        rows = rows[~(rows["posterior"] > 1.5 * rows["posterior"][inner].max())]
        value, posterior = rows["value"].to_numpy(), rows["posterior"].to_numpy()
        highest = max(1.5 * np.nanmax(posterior), 2 * rows["prior"].median())
        prior = rows["prior"].where(rows["prior"] <= highest)
        prior_name = "Prior" if rows["proper"].all() else "Prior (improper, any height)"
        marks: list[Mark] = [
            Band(value, np.zeros(len(value)), posterior, opacity=0.15),
            Line(value, posterior, label="Posterior"),
            Line(value, prior, ORANGE, prior_name, dashed=True),
        ]
        axis = Axis(f"{_PARAMETERS[name].capitalize()} ({name})" if name in _PARAMETERS else name)
        caption = "The more the posterior differs from the prior, the more the data have to say."
        charts.append(Chart(f"Prior and posterior of {name}", axis, Axis("Density", floor=0), marks, caption))
    return charts


def lambda_likelihood(result: Contents) -> Chart:
    """The log-likelihood of λ near its maximum, with the limit of the likelihood-ratio interval.

    Between the values that were tried, the signed root of the deviance is interpolated: it is nearly linear.
    """
    from scipy.interpolate import PchipInterpolator

    profile, estimate, level = result.tables["lambda_profile"], result.parameters["lambda"], result.level
    tried = profile[np.isfinite(profile["loglik"])].groupby("lambda")["loglik"].max()
    lambdas, below = tried.index.to_numpy(), tried.to_numpy() - tried.max()
    root = PchipInterpolator(lambdas, np.sign(lambdas - tried.idxmax()) * np.sqrt(-2 * below))
    grid = np.interp(np.linspace(0, len(lambdas) - 1, 60 * len(lambdas)), np.arange(len(lambdas)), lambdas)
    curve, cut = -(root(grid) ** 2) / 2, float(ndtri((1 + level) / 2) ** 2 / 2)
    depth = _LIKELIHOOD_DEPTH * cut
    return Chart(
        "Likelihood of the transformation's λ",
        Axis("λ"),
        Axis("Log-likelihood below its maximum"),
        [
            Line(np.where(curve > -depth, grid, np.nan), np.where(curve > -depth, curve, np.nan)),
            Points(lambdas[below > -depth], below[below > -depth], label="Tried"),
            Rule("x", estimate, f"λ = {estimate:.4g}", VERMILION),
            Rule("y", -cut, f"{100 * level:g}% limit"),
        ],
        "The data support the values of λ where the curve is above the limit.",
    )


def unit_weights(weights: Floats, inside: Bools | None, title: str) -> list[Chart]:
    """The units' weights in order of size, and their running sum. `inside` marks an area's own units."""
    order = np.argsort(-weights, kind="stable")
    weights, ranks = weights[order], np.arange(1.0, len(weights) + 1)
    marks: list[Mark] = [Rule("y", 0)]
    if inside is None or not inside.any():
        marks.append(Points(ranks, weights))
    else:
        own = inside[order]
        marks.append(Points(ranks[~own], weights[~own], ORANGE, "In other areas", shape=1))
        marks.append(Points(ranks[own], weights[own], BLUE, "In the area"))
    log = inside is not None and len(ranks) > 200
    axis = Axis("Sampled units, largest weight first", log=log, whole=True)
    running: list[Mark] = [Rule("y", weights.sum()), Line(ranks, np.cumsum(weights))]
    return [
        Chart(title, axis, Axis("Weight"), marks),
        Chart("Running sum", axis, Axis("Sum of weights"), running),
    ]


def _standard(values: pd.Series) -> pd.Series:
    values = values[np.isfinite(values)]
    return (values - values.mean()) / values.std()


def _normal(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
