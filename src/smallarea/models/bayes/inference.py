"""What is asked of a Bayesian fit, what either solver gives back, and the fields of the result."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats, Ints
from smallarea.base.notes import warn
from smallarea.inputs.formulas.design import Encoding
from smallarea.inputs.options import PC, Bayes
from smallarea.models.bayes.parameters import Marginal, Tables, density_table, summary_table
from smallarea.models.bayes.posterior import JointMixture, Posterior
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.numerics.bym2 import Mixing, Structure
from smallarea.numerics.mixture import Mixture
from smallarea.numerics.quadratic import Quadratic
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table
from smallarea.results.uncertainty import ErrorCovariance, FactoredErrors, Inverse, Part, Predictive


@dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `index` labels the areas, and `mixing` is BYM2's prior on φ."""

    method: Bayes
    encoding: Encoding
    index: pd.Index
    level: float
    mixing: PC | None = None
    mse: bool = True

    def mixing_on(self, structure: Structure | None) -> Mixing | None:
        """The prior of φ for a graph's structure; None for independent effects."""
        if structure is None or self.mixing is None:
            return None
        return Mixing(structure, self.mixing.u, self.mixing.alpha)


@dataclass(frozen=True, eq=False)
class Priors:
    """Those of the variance, of the coefficients in the orthonormal basis, and of BYM2's φ."""

    variance: VariancePrior
    coefficients: Quadratic
    mixing: Mixing | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The posterior on the scale of the fit. `beta` is in the design's own columns.

    If `joint` has the areas in an order of its own, `rows` gives each one's place there. The posterior of the
    log variance falls as variance^−`tail`. `ratios` are the variances at the nodes of an exact solution.
    """

    joint: JointMixture
    beta: Mixture
    beta_covariance: Floats
    effects: Floats
    effect_variances: Floats
    parameters: dict[str, Marginal]
    statistics: dict[str, float]
    facts: dict[str, str]
    tail: float = np.inf
    rows: Ints | None = None
    gamma: Floats | None = None
    ratios: Floats | None = None


@dataclass(frozen=True, eq=False)
class Inference:
    """A Bayesian fit by area. `beta` is in the orthonormal basis; it and `effects` are posterior means."""

    estimate: Floats
    mse: Floats | None
    interval: tuple[Floats, Floats] | None
    median: Floats
    beta: Floats
    effects: Floats
    solution: Solution
    facts: dict[str, str]
    fields: dict[str, Any]  # of `Contents`

    def table(self, request: Request, **more: object) -> pd.DataFrame:
        """The `estimates` frame, with further columns as `estimates_table` takes them."""
        more = {**more, "gamma": self.solution.gamma, "median": self.median}
        return estimates_table(
            request.index, self.estimate, self.mse, request.level, interval=self.interval, **more
        )


def report(
    request: Request,
    priors: Priors,
    found: Solution,
    scale: Inverse,
    moments: tuple[Floats, Floats, Floats | None],
) -> Inference:
    """`moments` are the estimates, their MSEs and the slope of the scale's inverse, in the joint's order."""
    estimate, mse, slope = moments
    if found.tail <= 1.01:
        warn(
            f"With so few areas the prior ({priors.variance.description}) leaves the posterior mean of the "
            "variance infinite, and with it the standard errors of coefficients, effects and unsampled "
            "areas. Medians and intervals hold. A proper prior, such as sa.Bayes(prior=sa.PC(u, 0.01)), "
            "avoids this."
        )
    posterior, rows = Posterior(found.joint, scale), slice(None) if found.rows is None else found.rows
    errors: ErrorCovariance = FactoredErrors(mse, correlated=found.joint, slope=slope, costly=True)
    predictive: Predictive = posterior
    if found.rows is not None:
        order = np.arange(len(found.rows))
        errors, predictive = Part(errors, found.rows, order, order), Part(posterior, found.rows, order, order)
    tables = {"parameter_posterior": partial(summary_table, found.parameters, request.level)}
    if request.method.ratio is None:
        tables["prior_posterior"] = partial(density_table, found.parameters, priors.variance, priors.mixing)
    coefficients = partial(_coefficients, request, found.beta, found.beta_covariance, found.tail)
    fields = {
        "coefficients": lambda: coefficients()[0],
        "coefficient_covariance": lambda: coefficients()[1],
        "random_effects": partial(effects_table, request.index, found.effects, found.effect_variances),
        "parameters": {name: one.mean for name, one in found.parameters.items()},
        "statistics": found.statistics,
        # The user's own density is called now, while it is what it was.
        "tables": Tables(tables) if priors.variance.function is None else dict(Tables(tables)),
        "errors": errors if request.mse and np.isfinite(mse).all() else None,
        "predictive": predictive if request.mse else None,
        "mse_method": "posterior variance" if request.mse else None,
        "bayesian": True,
    }
    shares = [0.5, (1 - request.level) / 2, (1 + request.level) / 2] if request.mse else [0.5]
    median, *ends = (scale.inverse(values)[rows] for values in found.joint.marginals.quantiles(shares))
    return Inference(
        estimate=estimate[rows],
        mse=mse[rows] if request.mse else None,
        interval=(ends[0], ends[1]) if request.mse else None,
        median=median,
        beta=np.linalg.solve(request.encoding.to_basis, found.beta.mean),
        effects=found.effects,
        solution=found,
        facts=_facts(request, priors, found),
        fields=fields,
    )


def variance_of(mixture: Mixture, tail: float) -> Floats:
    """The posterior variances, for nodes by increasing σ²ᵤ. Those that grow with it may be infinite."""
    if tail > 1.01:
        return mixture.variance
    middle = (len(mixture.weights) - 1 + int(mixture.weights.argmax())) // 2
    return np.where(mixture.variances[-1] > 100 * mixture.variances[middle], np.inf, mixture.variance)


def _coefficients(
    request: Request, mixture: Mixture, covariance: Floats, tail: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`p` is twice the posterior probability of the less likely sign."""
    unbounded, covariance = np.isinf(variance_of(mixture, tail)), covariance.copy()
    covariance[np.ix_(unbounded, unbounded)] = np.nan
    covariance[unbounded, unbounded] = np.inf
    tables = coefficient_tables(request.encoding.columns, mixture.mean, covariance, request.level)
    mirrored = Mixture(mixture.weights, -np.sign(mixture.mean) * mixture.means, mixture.variances, mixture.df)
    beyond, normal = mirrored.above(np.zeros(len(covariance))), tables["coefficients"]
    ends = mixture.quantiles([(1 - request.level) / 2, (1 + request.level) / 2])
    values = np.column_stack([normal.to_numpy()[:, :3], 2 * np.minimum(beyond, 1 - beyond), *ends])
    return pd.DataFrame(values, normal.index, normal.columns), tables["coefficient_covariance"]


def _facts(request: Request, priors: Priors, found: Solution) -> dict[str, str]:
    method, prior = request.method, priors.variance
    named = [prior.description] if method.ratio in (None, "mean") else []
    if request.mixing is not None:
        named.append(f"PC, P(phi < {request.mixing.u:.4g}) = {request.mixing.alpha:.4g}")
    named.append(f"{'flat' if method.coefficients is None else 'normal'} on the coefficients")
    if method.error is not None:
        named.append(f"scaled inverse chi-squared({method.error.df:g}, {method.error.scale:.4g}) on sigma2_e")
    facts = {"Method": "", "Priors": "; ".join(named), **found.facts}
    # An improper prior puts an arbitrary factor in the marginal likelihood.
    shared = ["flat terms"] * (len(priors.coefficients.root) < len(request.encoding.columns))
    shared += [f"prior on {prior.on}"] * (not prior.proper)
    shared += ["prior on sigma2_e"] * ("sigma2_e" in found.parameters and method.error is None)
    if shared and method.ratio is None:
        same = " and ".join(shared)
        facts["Marginal likelihood"] = f"comparable only between fits with the same {same} (improper priors)"
    return facts
