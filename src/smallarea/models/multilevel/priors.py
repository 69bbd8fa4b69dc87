"""The user's priors as densities, and the checks that they suit the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, counted, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.options import PC, Bayes, Normal
from smallarea.numerics.quadratic import LOG_2PI, Quadratic

Density: TypeAlias = Callable[[Any], Any]  # the user's, which may take arrays or only numbers

_FAR = 45.0  # in the logarithm of a variance: here a density has reached its tail
_SLOWEST = 0.2  # a posterior whose logarithm falls more slowly in log variance cannot be integrated
_OFF_SCALE = 100.0
_EXTREME = 1e20  # a standard deviation this many times the data's, or that share of it, is refused
_SHARPEST = 1e13  # a number with a standard deviation below its size over this is lost to rounding
_MOST_DF = 1e11


@dataclass(frozen=True, eq=False)
class VariancePrior:
    """A prior on the quantity named `on`: "sigma_u", "sigma2_u" or "ratio".

    It is exponential with a `rate`, or the user's `function` over `total`, or else flat. Far out, the
    density of the log variance is proportional to variance^`low` near 0 and to variance^`high` near infinity.
    """

    on: str
    description: str
    rate: float | None = None
    function: Density | None = None
    total: float = 1.0
    low: float = 1.0
    high: float = 1.0
    support: tuple[float, float] = (-np.inf, np.inf)  # of the log variance

    @property
    def proper(self) -> bool:
        return self.low > 1e-6 and self.high < -1e-6

    def density(self, values: Floats) -> Floats:
        """The density of the quantity that the prior is on."""
        if self.rate is not None:
            return self.rate * np.exp(-self.rate * values)
        return np.ones(len(values)) if self.function is None else _called(self.function, values) / self.total

    def log_density(self, variance: float) -> float:
        """The log density of log variance."""
        if self.rate is not None:
            return float(np.log(self.rate / 2) + np.log(variance) / 2 - self.rate * np.sqrt(variance))
        with np.errstate(divide="ignore"):
            return float(np.log(self.density(np.array([variance]))[0] * variance))

    def log_densities(self, variances: Floats) -> Floats:
        """`log_density` of several."""
        if self.function is not None:
            return np.array([self.log_density(variance) for variance in variances])
        if self.rate is None:
            return np.log(variances)
        return np.log(self.rate / 2) + np.log(variances) / 2 - self.rate * np.sqrt(variances)

    def tail(self, df: int) -> float:
        """The posterior of the log variance falls as variance^−tail, given `df` degrees of freedom."""
        return df / 2 - self.high

    def require_proper_posterior(self, df: int, areas: int) -> None:
        """Refuse a prior that the likelihood cannot make up for, at either end."""
        remedy = "Use a proper prior, such as sa.Bayes(prior=sa.PC(u, 0.01)), where u is a large value of σᵤ"
        if self.low < _SLOWEST:
            raise InputError(
                f"The prior on {self.on} piles up at 0, as 1/{self.on} does, which leaves the posterior "
                f"improper or nearly so, however many areas there are. {remedy}."
            )
        if self.tail(df) < _SLOWEST:
            more = int(np.ceil(2 * (_SLOWEST - self.tail(df))))
            raise InputError(
                f"With {counted(areas, 'sampled area')} and {counted(areas - df, 'coefficient')} to fit to "
                f"them, the prior ({self.description}) leaves the posterior improper: it needs {more:,} "
                f"more. {remedy}, or drop covariates."
            )


def variance_prior(prior: str | PC | Density | None, on: str, start: float, spread: float) -> VariancePrior:
    """The prior of `sa.Bayes`. A flat one or a function is `on` "sigma2_u" or "ratio", which is near `start`.

    `spread` is the standard deviation that a PC prior's scale is held against.
    """
    if isinstance(prior, PC):
        _review_scale(prior, spread)
        description = f"PC, P(sigma_u > {prior.u:.4g}) = {prior.alpha:.4g}"
        return VariancePrior("sigma_u", description, -np.log(prior.alpha) / prior.u, low=0.5, high=-np.inf)
    if not callable(prior):
        return VariancePrior(on, f"flat on {on}")
    step = 0.02
    variances = start * np.exp(np.arange(-_FAR, _FAR, step))
    with np.errstate(over="ignore"):
        values = _called(prior, variances) * variances
        if np.isinf(values.sum()):
            raise InputError("The prior's density is too large to compute with. Divide it by a constant.")
    if not values.any():
        raise InputError(
            f"The prior's density is 0 at every {on} that was tried, from {variances[0]:.3g} to "
            f"{variances[-1]:.3g}. The data suggest the order of {start:.3g}: check the prior's scale."
        )
    low, high = (
        np.log(values[end] / values[near]) / (step * (end - near)) if values[[end, near]].all() else beyond
        for end, near, beyond in ((0, 50, np.inf), (-1, -51, -np.inf))
    )
    total = 1.0
    if low > 1e-6 and high < -1e-6:
        total = float(values.sum() * step + values[0] / low - values[-1] / high)
    # The sum is rough where a density has steps, so one that is already normalised is left as it is.
    total = 1.0 if abs(total - 1) < 0.03 else total
    first, last = np.log(variances[np.flatnonzero(values)[[0, -1]]])
    support = (first if values[0] == 0 else -np.inf, last if values[-1] == 0 else np.inf)
    return VariancePrior(on, f"own density on {on}", None, prior, total, low, high, support)


def coefficient_prior(prior: Normal | None, encoding: Encoding) -> Quadratic:
    """The prior of the coefficients b in the basis, β = Tb. A flat direction of β has density 1."""
    names, to_basis = list(encoding.columns), encoding.to_basis
    jacobian = float(np.log(np.abs(np.diag(to_basis))).sum())
    if prior is None:
        return Quadratic(np.zeros((0, len(names))), np.zeros(0), jacobian)
    mean = _by_term(prior.mean, names, "mean", matrix=False)
    precision = _by_term(prior.precision, names, "precision", matrix=True)
    precision = np.diag(precision) if precision.ndim == 1 else precision
    # The rank is judged on the correlations, which do not depend on the units of the covariates.
    size = np.sqrt(np.abs(np.diag(precision)))
    size = np.where(size > 0, size, 1.0)
    scaled = precision / size / size[:, None]
    values, vectors = np.linalg.eigh(scaled)
    if abs(scaled - scaled.T).max() > 1e-8 or values.min() < -1e-8:
        raise InputError(
            "Normal: precision must be symmetric and positive semi-definite, with no negative value."
        )
    root = (vectors * np.sqrt(np.abs(values))).T[values > 1e-12] * size
    logdet = 2 * float(np.log(np.abs(np.diag(np.linalg.qr(root.T, mode="r")))).sum()) if len(root) else 0.0
    with np.errstate(over="ignore", invalid="ignore"):  # `require_computable` refuses what overflows
        return Quadratic(root @ to_basis, root @ mean, jacobian + (logdet - len(root) * LOG_2PI) / 2)


def require_computable(method: Bayes, coefficients: Quadratic, spread: float, relative: bool) -> None:
    """Refuse priors so far from the data's `spread` that they would overflow, or be lost to rounding.

    The precision of the coefficients and a given variance are `relative` to σ²ₑ in the nested error model.
    """
    unit = 1.0 if relative else spread
    mean, root = (float(abs(values).max(initial=0)) for values in (coefficients.target, coefficients.root))
    if not (mean * unit / spread <= _SHARPEST and root * unit <= _SHARPEST):
        raise InputError(
            "Normal: the precision or the mean is so large that the prior's standard deviation is lost to "
            "rounding. Check their units. To fix a coefficient, a thousandth of its standard error is narrow "
            "enough."
        )
    scales = {}
    if isinstance(method.prior, PC):
        scales["PC: u"] = spread / method.prior.u
    if method.ratio is not None and not isinstance(method.ratio, str):
        scales["Bayes: ratio"] = float(method.ratio) / unit / unit
    if method.error is not None:
        scales["ScaledInvChi2: scale"] = method.error.scale**0.5 / spread
        if method.error.df > _MOST_DF:
            raise InputError(
                f"ScaledInvChi2: df = {method.error.df:g} is too large to compute with. A df of 1e9 is "
                "enough to fix the unit variance."
            )
    for name, scale in scales.items():
        if scale > _EXTREME:
            raise InputError(
                f"{name} is too far from the scale of the data to compute with: their standard deviation is "
                f"about {spread:.3g} on the scale of the fit. Check its units."
            )


def _by_term(given: Any, names: list[str], argument: str, matrix: bool) -> Floats:
    """A number for all terms, values in their order or by name (0 for the others), or a `matrix`."""
    if isinstance(given, pd.Series | pd.DataFrame | Mapping):
        frame = isinstance(given, pd.DataFrame)
        labelled: Any = given if frame else pd.Series(dict(given))
        for name in [*labelled.index, *(labelled.columns if frame else ())]:
            if name not in names:
                raise InputError(
                    f"Normal: {argument} names {name!r}, which is not a "
                    f"coefficient.{did_you_mean(name, names)} They are {listing(names, most=20)}."
                )
        given = labelled.reindex(names, fill_value=0)
        given = given.reindex(columns=names, fill_value=0) if frame else given
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"Normal: {argument} must hold finite numbers. A precision of 0 leaves a term flat.")
    p = len(names)
    if values.shape not in ((), (p,), (p, p) if matrix else ()):
        raise InputError(
            f"Normal: {argument} has shape {values.shape}, but the model has {counted(p, 'coefficient')}: "
            f"{listing(names, most=20)}. Give one value for each, or a dict by name."
        )
    return values if values.ndim else np.full(p, values)


def _called(function: Density, values: Floats) -> Floats:
    """The user's density, which may take arrays or only numbers."""
    with np.errstate(all="ignore"):
        try:
            found = np.asarray(function(values), dtype=float).reshape(values.shape)
        except Exception:
            found = np.array([_called_once(function, value) for value in values])
    # 0 × ∞ far out in a tail is rounding, not a fault.
    usable = np.flatnonzero(np.isfinite(found) & (found != 0))
    if len(usable) and len(values) > 1:
        outside = (np.arange(len(found)) < usable[0]) | (np.arange(len(found)) > usable[-1])
        found = np.where(outside & np.isnan(found), 0.0, found)
    elif len(values) == 1:
        found = np.where(np.isnan(found), 0.0, found)
    if (bad := ~(np.isfinite(found) & (found >= 0))).any():
        raise InputError(
            f"The prior gave {found[bad][0]:.4g} at {values[bad][0]:.4g}. It must be a density, finite and "
            "not negative: not a log density."
        )
    return found


def _called_once(function: Density, value: float) -> float:
    try:
        return float(function(value))
    except OverflowError:
        return np.nan
    except Exception as error:
        raise InputError(
            f"The prior failed at {value:.4g}: {error!r}. It must take one positive number and return a "
            "density."
        ) from error


def _review_scale(prior: PC, spread: float) -> None:
    if not 1 / _OFF_SCALE < prior.u / spread < _OFF_SCALE:
        effect = "says next to nothing" if prior.u > spread else "all but rules out area effects"
        warn(
            f"The prior's scale u = {prior.u:.3g} is far from that of the data, whose standard deviation is "
            f"about {spread:.3g} on the scale of the fit, so the prior {effect}. u is a large value of σᵤ on "
            f"that scale: try sa.PC({spread:.2g}, 0.01)."
        )
