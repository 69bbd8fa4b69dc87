"""From a model's diagnostics to what looks wrong, in plain words, with the option that addresses it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from smallarea.base.errors import counted, listing
from smallarea.inputs.formulas.parse import columns_of, term_factors
from smallarea.results.fitted import Examined, Fitted, Refitting, Residuals

LEVEL = 0.01  # of each test: with seven or so, a true model is seldom faulted
HIGH_VIF = 10.0
WEAK_CORRELATION = 0.3
# In a large sample a test detects departures that do no harm. These are the least that are reported.
_LEAST_SKEWNESS, _LEAST_EXCESS, _LEAST_CORRELATION = 0.3, 0.75, 0.05
_GENERAL_REMEDIES = {
    "scale": "Another scale may suit the response better, or a covariate may be missing.",
    "spread": "The variance may depend on the mean in another way than the model assumes.",
    "outliers": "Compare the estimates with those of a fit without them.",
    "area_outliers": "An area-level covariate may be missing.",
    "spatial": "Add a term for the region, or spatial effects.",
    "zero_variance": "A Bayesian fit keeps it positive.",
}


@dataclass(frozen=True)
class Finding:
    """One thing that looks wrong. `topic` is a short, fixed name, such as "outliers"."""

    topic: str
    problem: str
    remedy: str
    _anonymous: str | None = field(default=None, repr=False)  # the problem, where that names single units

    def __str__(self) -> str:
        return f"{self.problem} {self.remedy}"


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the findings are drawn from."""

    model: Examined
    statistics: Mapping[str, float]
    residuals: Residuals
    influence: pd.Series
    vif: pd.Series

    @property
    def remedies(self) -> dict[str, str]:
        return _GENERAL_REMEDIES | self.model.remedies


def findings(evidence: Evidence) -> Iterator[Finding]:
    """All that looks wrong, the faults of the model's form first."""
    for check in (_normality, _outliers, _patterns, _neighbours, _effects, _influence, _collinearity):
        yield from check(evidence)


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _normality(evidence: Evidence) -> Iterator[Finding]:
    residuals, remedies, statistics = evidence.residuals, evidence.remedies, evidence.statistics
    for values, key, subject, if_skewed, if_heavy in (
        (residuals.standardized, "standardized", "residuals", "scale", "outliers"),
        (
            residuals.standardized_effects,
            "standardized_effect",
            "area effects",
            "area_outliers",
            "area_outliers",
        ),
    ):
        skewness, kurtosis, p = (
            statistics[f"{key}_{name}"] for name in ("skewness", "kurtosis", "shapiro_p")
        )
        departs = abs(skewness) > _LEAST_SKEWNESS or abs(kurtosis - 3) > _LEAST_EXCESS
        # Without a p-value the sample is so large that the least departures are all significant.
        if values is None or p >= LEVEL or not departs:
            continue
        count = residuals.independent_count
        # Shapiro and Wilk's test assumes independence, and rejects correlated residuals too often.
        if count and max(abs(skewness), abs(kurtosis - 3) / 2) < -ndtri(LEVEL / 2) * np.sqrt(6 / count):
            continue
        test = "" if np.isnan(p) else f", Shapiro-Wilk {_p(p)}"
        figures = f"(skewness {skewness:.2f}, kurtosis {kurtosis:.2f}{test})"
        # A few outliers make skewness too. Skewness proper is still there without them.
        bulk = values[values.abs() < _outlier_limit(values)]
        if abs(bulk.skew()) > max(_LEAST_SKEWNESS, 2 * np.sqrt(6 / len(values))):
            side = "right" if skewness > 0 else "left"
            yield Finding(
                "skewness", f"The {subject} are skewed to the {side} {figures}.", remedies[if_skewed]
            )
        elif kurtosis > 3:
            problem = f"The {subject} have heavier tails than the normal {figures}."
            yield Finding("heavy_tails", problem, remedies[if_heavy])
        else:
            remedy = "A grouping of the areas may be missing from the formula."
            yield Finding("not_normal", f"The {subject} are not normal {figures}.", remedy)


def _outlier_limit(values: pd.Series) -> float:
    """The size that any of these values exceeds with probability `LEVEL`, by Bonferroni's bound."""
    return float(-ndtri(LEVEL / 2 / len(values)))


def _above(values: pd.Series, limit: float) -> pd.Series:
    return values[values > limit].sort_values(ascending=False, kind="stable")


def _outliers(evidence: Evidence) -> Iterator[Finding]:
    residuals, remedies = evidence.residuals, evidence.remedies
    noun = "unit" if evidence.model.has_units else "area"
    for values, kind, remedy in (
        (residuals.standardized, noun, "outliers"),
        (residuals.standardized_effects, "area", "area_outliers"),
    ):
        if values is None:
            continue
        far = _above(values.abs(), _outlier_limit(values))
        if len(far):
            subject = f"{kind.capitalize()}{'s' * (len(far) > 1)} {'at index ' * (kind == 'unit')}"
            subject += listing(far.index, most=5)
            verb = "lie up to" if len(far) > 1 else "lies"
            problem = f"{subject} {verb} {far.iloc[0]:.1f} standard deviations from the regression."
            count = f"The residuals show {counted(len(far), 'outlying unit')}." if kind == "unit" else None
            yield Finding("outliers", problem, f"Check the data there. {remedies[remedy]}", count)


def _patterns(evidence: Evidence) -> Iterator[Finding]:
    statistics, remedies = evidence.statistics, evidence.remedies

    def shown(name: str) -> bool:
        strength = abs(statistics[f"{name}_statistic"]) / np.sqrt(len(evidence.model.codes))
        return bool(statistics[f"{name}_p"] < LEVEL and strength > _LEAST_CORRELATION)

    if shown("curvature"):
        yield Finding(
            "curvature",
            f"The response is not linear in the covariates ({_p(statistics['curvature_p'])}).",
            f"Add a term such as log(x) or poly(x, 2). {remedies['scale']}",
        )
    if shown("spread"):
        way = "widen" if statistics["spread_statistic"] > 0 else "narrow"
        problem = f"The residuals {way} as the fitted value grows ({_p(statistics['spread_p'])})."
        yield Finding("spread", problem, remedies["spread"])
    if shown("variance_link"):
        way = "higher" if statistics["variance_link_statistic"] > 0 else "lower"
        yield Finding(
            "variance_link",
            f"Direct estimates with large sampling variances are {way} than the model expects "
            f"({_p(statistics['variance_link_p'])}). They get less weight, which biases the fit.",
            "If the variances come from the same small samples, replace them with sa.smooth_variances. If "
            "small areas do differ, add the area's size as a covariate.",
        )


def _neighbours(evidence: Evidence) -> Iterator[Finding]:
    statistics = evidence.statistics
    if statistics.get("moran_p", 1.0) < LEVEL:
        problem = (
            f"Neighbouring areas have like residuals (Moran's I {statistics['moran_statistic']:.2f}, "
            f"{_p(statistics['moran_p'])}), which the model does not use."
        )
        yield Finding("spatial", problem, evidence.remedies["spatial"])


def _effects(evidence: Evidence) -> Iterator[Finding]:
    statistics, model = evidence.statistics, evidence.model
    parameters = model.result.parameters.items()
    variances = [value for name, value in parameters if name.startswith("sigma2") and name != "sigma2_e"]
    p = statistics["area_effects_p"]
    if model.result.random_effects is None and p < LEVEL:
        problem = (
            f"Areas differ by more than the covariates explain ({_p(p)}), so synthetic estimates are biased."
        )
        yield Finding("area_effects", problem, 'Use method="reml".')
    elif model.result.random_effects is not None and variances and not any(variances):
        problem = "The area effects have an estimated variance of zero, so no area's own data count for it."
        yield Finding("zero_variance", problem, evidence.remedies["zero_variance"])
    if statistics["synthetic_correlation"] < WEAK_CORRELATION and p < LEVEL:
        outlook = "rest mostly on their neighbours" if model.spatial else "will be predicted poorly"
        yield Finding(
            "weak_covariates",
            "The covariates explain little of how areas differ: the regression's correlation with the "
            f"direct estimates is {statistics['synthetic_correlation']:.2f}. Unsampled areas {outlook}.",
            "Look for better ones with sa.select(fit, scope=...).",
        )


def _influence(evidence: Evidence) -> Iterator[Finding]:
    if not isinstance(evidence.model, Fitted):
        return
    influence, p = evidence.influence, evidence.model.x.shape[1]
    # Without such an area the coefficients leave their 50% confidence region.
    if len(large := _above(influence, max(chdtri(p, 0.5) / p, 4 / len(influence)))):
        yield Finding(
            "influence",
            f"The coefficients depend heavily on {listing(large.index, most=5)} (Cook's distance "
            f"{'up to ' * (len(large) > 1)}{large.iloc[0]:.2f}).",
            "Check the covariates there; the logarithm of a skewed covariate often helps.",
        )
    if len(alone := influence.index[influence.isna()]):
        problem = f"Without {listing(alone, most=5)} a coefficient could not be estimated: nothing checks it."
        yield Finding("lone_area", problem, "Merge rare categories.")


def _collinearity(evidence: Evidence) -> Iterator[Finding]:
    """Dummies, powers and interactions are collinear by their making, so only plain terms are reported."""
    equations = evidence.model.equations() if isinstance(evidence.model, Refitting) else []
    plain = []
    for equation in equations:
        encoding = equation.encoding
        reads = {term: set(columns_of(term)) for term in encoding.term_columns}
        for term, columns in encoding.term_columns.items():
            shared = any(reads[term] & reads[other] for other in reads if other != term)
            if len(columns) == 1 and len(term_factors(term)) == 1 and not shared:
                name = encoding.columns[columns[0]]
                plain.append((encoding.formula.response_name, name) if len(equations) > 1 else name)
    high = evidence.vif[evidence.vif.index.isin(plain) & (evidence.vif > HIGH_VIF)]
    if len(high) and all(equation.encoding.formula.intercept for equation in equations):
        yield Finding(
            "collinearity",
            f"Other covariates nearly determine {listing(high.index)} (variance inflation up to "
            f"{high.max():,.0f}). That makes their coefficients unstable, but hardly affects the estimates.",
            "sa.select(fit) drops what adds nothing.",
        )
