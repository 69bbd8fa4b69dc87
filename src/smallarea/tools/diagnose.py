"""Checks of a model's assumptions."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from smallarea.base import notes
from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import did_you_mean, listing
from smallarea.base.work import working
from smallarea.inputs.geography.graph import as_graph
from smallarea.inputs.key import expanded
from smallarea.numerics.deletion import generalized_fit
from smallarea.results.contents import NoSuchPartError
from smallarea.results.fitted import Examined, Fitted, Refitting, Residuals
from smallarea.results.protocols import Checked
from smallarea.results.result import Result, contents
from smallarea.results.summary import Section, Summary, figure, p_text
from smallarea.tools.autocorrelation import tests_by_group
from smallarea.tools.findings import Evidence, Finding, findings
from smallarea.tools.shown import Shown, bullets

SHAPIRO_MOST = 5000  # beyond, the p-value of Shapiro and Wilk's test is not known to be accurate
_AREA_EFFECTS = ("area_effects_statistic", "area_effects_df", "area_effects_p")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Shown):
    """Checks of a model. `d[name]` gives one of the `statistics`.

    Attributes:
        statistics: The figures by name; NaN where one is not defined for the model.
        findings: What looks wrong: each has a `topic`, the `problem` in plain words, and a `remedy`.
        standardized_residuals: Standard normal if the model holds. At area level (y − x′β̂)/√v for each
            sampled area; at unit level each unit's residual over its standard deviation. None for 0/1 data.
        standardized_effects: At unit level, each sampled area's predicted effect over its standard
            deviation. None at area level, where the residuals hold the effects too.
        influence: Cook's distance for leaving out each sampled area, at the fitted variances. Empty for
            `multilevel`.
        vif: The variance inflation factor of each coefficient but the intercept.
        title: The model and its response.
        notes: The warnings that were given.
    """

    statistics: pd.Series
    findings: tuple[Finding, ...]
    standardized_residuals: pd.Series | None
    standardized_effects: pd.Series | None
    influence: pd.Series
    vif: pd.Series
    title: str
    notes: tuple[str, ...]

    def __getitem__(self, name: str) -> float:
        if name not in self.statistics.index:
            names = list(self.statistics.index)
            needs_graph = str(name).startswith(("moran", "geary"))
            hint = " Give sa.diagnose a graph=." if needs_graph else did_you_mean(name, names)
            raise NoSuchPartError(
                f"The diagnostics have no {name!r}.{hint} They have {listing(names, most=50)}."
            )
        return float(self.statistics[name])

    def __contains__(self, name: object) -> bool:
        return name in self.statistics.index

    __iter__ = None

    def summary(self) -> Summary:
        """The findings and the tests behind them, as text that also displays in a notebook."""
        return Summary(
            f"Diagnostics: {self.title}",
            [
                bullets("Findings", self.findings or ["None of these checks finds fault with the model."]),
                Section("Normality", self._shapes(), ["", "skewness", "kurtosis", "Shapiro-Wilk p"]),
                Section("Checks", self._checks(), ["", "statistic", "p"]),
                bullets("Notes", self.notes),
            ],
        )

    def _checked(self, *, name_units: bool) -> Checked:
        """What the report tells, and a result keeps when it is saved without its records."""
        told = [
            str(one) if name_units or one._anonymous is None else f"{one._anonymous} {one.remedy}"
            for one in self.findings
        ]
        tables = [(one.heading, one.rows, one.header) for one in self.summary().sections if one.header]
        return Checked(told, self.notes, tables)

    def _shapes(self) -> list[list[str]]:
        names = {"standardized": "standardized residuals", "standardized_effect": "standardized area effects"}
        rows = []
        for key, label in names.items():
            skewness, kurtosis, p = (self[f"{key}_{name}"] for name in ("skewness", "kurtosis", "shapiro_p"))
            if np.isfinite(skewness):
                rows.append([label, f"{skewness:.2f}", f"{kurtosis:.2f}", p_text(p)])
        return rows

    def _checks(self) -> list[list[str]]:
        names = {
            "area_effects": "test for area effects",
            "curvature": "test for curvature",
            "spread": "test for a changing spread",
            "variance_link": "test for a link to the sampling variances",
            "moran": "test for spatial dependence (Moran's I)",
        }
        rows = [
            [label, figure(self[f"{key}_statistic"], 3), p_text(self[f"{key}_p"])]
            for key, label in names.items()
            if f"{key}_p" in self and np.isfinite(self[f"{key}_p"])
        ]
        others = {
            "correlation of regression and direct estimates": self["synthetic_correlation"],
            "largest Cook's distance": self.influence.max(),
            "largest variance inflation factor": self.vif.max(),
        }
        return rows + [[label, figure(value, 3), ""] for label, value in others.items() if np.isfinite(value)]


def diagnose(fit: Result, graph: object = None, *, progress: bool = True) -> Diagnostics:
    """Check a model's assumptions. Printed, the answer says what looks wrong and which option addresses it.

    The findings rest on residuals that are standard normal if the model holds (`standardized_…`). The
    figures `residual_…` and `effect_…`, on (y − θ̂)/√ψ and û, and Brown's test are given as other software
    prints them, but are no evidence: the first two reject a true model when the sampling variances differ,
    and the last hardly ever rejects a false one.

    Args:
        fit: The result of a model. Of a benchmarked result, the model behind it is checked.
        graph: The areas' neighbours, as `sa.SAR` takes them, for a test of spatial autocorrelation in what
            the model leaves unexplained.
        progress: Whether long work shows a progress bar.

    Returns:
        The diagnostics `d`, with `d.findings`, `d.influence`, `d.vif`, and figures such as
        `d["standardized_shapiro_p"]`, all of which are in `d.statistics`.
    """
    model = Examined.behind(contents(fit), "sa.diagnose")
    linear = model if isinstance(model, Fitted) else None
    with notes.collected() as said, working(progress):
        residuals, result = model.residuals(), model.result
        statistics = {
            **_shape("standardized", residuals.standardized),
            **_shape("standardized_effect", residuals.standardized_effects),
            **_shape("residual", residuals.raw),
            **_shape("effect", _sampled_effects(model)),
            **_against_direct(model, residuals),
            **dict(zip(_AREA_EFFECTS, linear.area_effects() if linear else [np.nan] * 3, strict=True)),
            **_patterns(model, residuals),
            **({} if graph is None else _autocorrelation(model, residuals.by_area, graph)),
        }
        distances = pd.Series(linear.influence(), index=model.areas) if linear else None
    influence = pd.Series(distances, dtype=float, name="cook")
    vif = _inflation(model) if isinstance(model, Refitting) else pd.Series(dtype=float, name="vif")
    if not linear:
        said.append("For this model, influence, curvature and the need for area effects are not tested.")
    if model.approximate:
        subject = "The influence of areas, and the checks that need the model's covariance,"
        said.append(f"{subject if linear else 'In these checks,'} {model.approximate}.")
    return Diagnostics(
        pd.Series(statistics, dtype=float, name="diagnostic"),
        tuple(findings(Evidence(model, statistics, residuals, influence, vif))),
        None if residuals.standardized is None else expanded(residuals.standardized),
        None if residuals.standardized_effects is None else expanded(residuals.standardized_effects),
        expanded(influence),
        vif,
        f"{result.title}: {result.response}",
        tuple(said),
    )


def _shape(prefix: str, series: pd.Series | None) -> dict[str, float]:
    """Skewness, kurtosis (3 for a normal) and Shapiro and Wilk's test."""
    from scipy.stats import shapiro

    values = np.empty(0) if series is None else series.dropna().to_numpy()
    figures = [np.nan] * 4
    if len(values) >= 3 and np.ptp(values) > 1e-12 * np.abs(values).max():
        z = (values - values.mean()) / values.std()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            w, p = shapiro(z)
        figures = [np.mean(z * z * z), np.mean((z * z) ** 2), w, p if len(z) <= SHAPIRO_MOST else np.nan]
    names = ("skewness", "kurtosis", "shapiro_w", "shapiro_p")
    return {f"{prefix}_{name}": float(value) for name, value in zip(names, figures, strict=True)}


def _sampled_effects(model: Examined) -> pd.Series | None:
    effects = model.result.random_effects
    if effects is None or effects.index.nlevels != model.cells.nlevels:
        return None
    values = effects["estimate"].reindex(model.cells)
    if model.joint:  # responses have their own units
        return values / values.groupby(level=0).transform("std")
    return values


def _against_direct(model: Examined, residuals: Residuals) -> dict[str, float]:
    """Brown et al.'s (2001) statistic, and the regression's correlation with the direct estimates.

    Of several responses or indicators, the test pools them all and the correlation is the lowest.
    """
    result = model.result
    table = result.estimates[result.estimates["in_sample"]]
    table = table.reindex(columns=["estimate", "mse", "direct", "direct_variance", "synthetic"])
    variance = table["direct_variance"] + table["mse"]
    terms = ((table["direct"] - table["estimate"]) ** 2 / variance.where(variance > 0)).dropna()
    statistic, df = (float(terms.sum()), len(terms)) if len(terms) else (np.nan, np.nan)
    parts = [part for _, part in table.groupby(level=0)] if result.layout == "stacked" else [table]
    pairs = [(part["direct"].to_numpy(), part["synthetic"].to_numpy()) for part in parts]
    if "synthetic" not in result.estimates and isinstance(model, Fitted):
        sums = (np.bincount(model.codes, values) for values in (model.y, residuals.regression))
        pairs = [tuple(own / np.bincount(model.codes) for own in sums)]  # on the scale of the fit
    return {
        "brown_statistic": statistic,
        "brown_df": df,
        "brown_p": float(chdtrc(df, statistic)),
        "synthetic_correlation": float(pd.Series([_correlation(*pair) for pair in pairs]).min()),
    }


def varies(values: Floats) -> bool:
    """Whether at least three values are known, and they differ by more than rounding."""
    known = values[np.isfinite(values)]
    return len(known) >= 3 and bool(np.ptp(known) > 1e-10 * np.abs(known).max())


def _correlation(a: Floats, b: Floats) -> float:
    both = np.isfinite(a) & np.isfinite(b)
    return float(np.corrcoef(a[both], b[both])[0, 1]) if varies(a[both]) and varies(b[both]) else np.nan


def _patterns(model: Examined, residuals: Residuals) -> dict[str, float]:
    """Tests for what the residuals should not depend on, each with its two-sided p-value."""
    z = dict.fromkeys(("curvature", "spread", "variance_link"), np.nan)
    level = residuals.regression
    if not model.joint and residuals.standardized is not None:
        z["spread"] = _rank_trend(np.abs(residuals.standardized.to_numpy()), level, model.codes)
    if not model.joint and isinstance(model, Fitted):
        if varies(level):
            z["curvature"] = _added_column(model, (level - level.mean()) ** 2)
        if (psi := residuals.sampling_variance) is not None:
            z["variance_link"] = _added_column(model, pd.Series(psi).rank().to_numpy())
    return {
        f"{name}_{key}": float(figure_)
        for name, value in z.items()
        for key, figure_ in (("statistic", value), ("p", 2 * ndtr(-abs(value))))
    }


def _added_column(model: Fitted, column: Floats) -> float:
    """The z of a further covariate, at the fitted variances. With the squared fit it is Ramsey's test."""
    solve = model.solver()
    x, solved, pulls = generalized_fit(model.x, model.bounded_y, solve)
    rest = column - x @ (solved.T @ column)
    if not np.abs(rest).max() > 1e-7 * np.abs(column).max():
        return np.nan
    return float(rest @ pulls / np.sqrt(rest @ solve(rest[:, None])[:, 0]))


def _rank_trend(values: Floats, level: Floats, codes: Ints) -> float:
    """The z of Spearman's correlation. Rows of one area may be dependent, so its variance sums over areas."""
    known = np.isfinite(values)
    if known.sum() < 10 or not varies(level):
        return np.nan
    # Rounded, so that equal covariates give equal ranks whatever the rounding errors.
    rounded = np.round((level[known] - level.min()) / np.ptp(level), 9)
    first, second = (pd.Series(v).rank().to_numpy() - (len(v) + 1) / 2 for v in (values[known], rounded))
    sums = np.bincount(codes[known], first * second)
    return float(sums.sum() / np.sqrt(sums @ sums)) if sums.any() else np.nan


def _autocorrelation(model: Examined, by_area: pd.Series, graph: object) -> dict[str, float]:
    """Of several periods or categories, the tests with the least p, which is multiplied by their number."""
    values = by_area.swaplevel(0, 1) if model.joint and by_area.index.nlevels > 1 else by_area
    tests = tests_by_group(values, as_graph(graph), report_gaps=False)
    found: dict[str, float] = {}
    for test, rows in tests.groupby(level="test", sort=False):
        worst = rows.sort_values("p").iloc[0]
        found |= {f"{test}_statistic": worst["statistic"], f"{test}_p": np.minimum(len(rows) * worst["p"], 1)}
    return found


def _inflation(model: Refitting) -> pd.Series:
    """1/(1 − R²) of each column on the others. Without an intercept R² is taken about zero."""
    factors = {}
    for equation in model.equations():
        encoding = equation.encoding
        # The design is QR for R = T⁻¹, so (X′X)⁻¹ = TT′, and the rows of R below the first are X centred.
        triangle, first = np.linalg.inv(encoding.to_basis), int(encoding.formula.intercept)
        values = (encoding.to_basis**2).sum(axis=1) * (triangle[first:] ** 2).sum(axis=0)
        series = pd.Series(values, index=pd.Index(encoding.columns, name="term"), name="vif")
        factors[encoding.formula.response_name] = series.iloc[first:]
    return pd.concat(factors, names=["response"]) if len(factors) > 1 else factors.popitem()[1]
