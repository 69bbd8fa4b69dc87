"""What every Bayesian fit reports, from its nodes and the joint posterior of its areas."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.notes import warn
from smallarea.inputs.design import Encoding
from smallarea.inputs.options import PC, Bayes
from smallarea.models.bayes.nodes import Grid
from smallarea.models.bayes.parameters import summarize_parameters
from smallarea.models.bayes.posterior import Posterior
from smallarea.models.multilevel.priors import coefficient_prior
from smallarea.numerics.bym2 import Mixing, Structure
from smallarea.numerics.mixture import Mixture
from smallarea.results.tables import coefficient_tables, effects_table, estimates_table
from smallarea.results.uncertainty import FactoredErrors

MSE_METHOD = "posterior variance"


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
class Inference:
    """A Bayesian fit by area. `beta` is in the orthonormal basis; it and `effects` are posterior means.

    `facts` are lines for the summary, and `fields` are ready to be passed to `Contents`: the coefficients,
    effects, parameters, statistics, tables, errors, predictive, mse_method and bayesian.
    """

    estimate: Floats
    mse: Floats | None
    interval: tuple[Floats, Floats] | None
    median: Floats
    beta: Floats
    effects: Floats
    gamma: Floats | None
    grid: Grid
    facts: dict[str, str]
    fields: dict[str, Any]

    def table(self, request: Request, **more: Any) -> pd.DataFrame:
        """The `estimates` frame, with further columns as `estimates_table` takes them."""
        more = {**more, "gamma": self.gamma, "median": self.median}
        return estimates_table(
            request.index, self.estimate, self.mse, request.level, interval=self.interval, **more
        )


def report(
    request: Request,
    grid: Grid,
    posterior: Posterior,
    moments: tuple[Floats, Floats],
    *,
    slope: Floats | None,
    statistics: dict[str, float],
    tail: float,
    gamma: Floats | None = None,
) -> Inference:
    """Assemble a fit from the estimates and MSEs in `moments`.

    `slope` is the derivative of the back-transformation, and `tail` is as in `summarize_parameters`.
    """
    estimate, mse = moments
    effects = grid.mixture(lambda node: (node.effect_mean, node.effect_variance))
    parameters, tables = summarize_parameters(grid, request.level, tail)
    beta, coefficients = _coefficients(request, grid, tail)
    if tail <= 1.01:
        warn(
            f"With so few areas the prior ({grid.prior.description}) leaves the posterior mean of the "
            "variance infinite, and with it the standard errors of coefficients, effects and unsampled "
            "areas. Medians and intervals hold. A proper prior, such as sa.Bayes(prior=sa.PC(u, 0.01)), "
            "avoids this."
        )
    joint = posterior.joint
    if len(joint.nodes) == len(grid.nodes):
        joint = joint.thinned(*grid.thinned(len(estimate))[:2])
    known = request.mse and np.isfinite(mse).all()
    if grid.rule.marginals:
        statistics = {
            "log_marginal_likelihood": grid.rule.log_integral,
            "integration_error": grid.rule.error,
            **statistics,
        }
    fields = {
        **coefficients,
        "random_effects": effects_table(request.index, effects.mean, variance_of(effects, tail)),
        "parameters": parameters,
        "statistics": statistics,
        "tables": tables,
        "errors": FactoredErrors(mse, correlated=joint, slope=slope, costly=True) if known else None,
        "predictive": posterior if request.mse else None,
        "mse_method": MSE_METHOD if request.mse else None,
        "bayesian": True,
    }
    return Inference(
        estimate=estimate,
        mse=mse if request.mse else None,
        interval=posterior.interval(request.level) if request.mse else None,
        median=posterior.quantile(0.5),
        beta=beta,
        effects=effects.mean,
        gamma=gamma,
        grid=grid,
        facts=_facts(request, grid),
        fields=fields,
    )


def variance_of(mixture: Mixture, tail: float) -> Floats:
    """The posterior variances. Where σ²ᵤ has no mean, those that grow with it are infinite."""
    if tail > 1.01:
        return mixture.variance
    middle = (len(mixture.weights) - 1 + int(mixture.weights.argmax())) // 2
    return np.where(mixture.variances[-1] > 100 * mixture.variances[middle], np.inf, mixture.variance)


def _coefficients(request: Request, grid: Grid, tail: float) -> tuple[Floats, dict[str, pd.DataFrame]]:
    """β in the basis, and its tables. `p` is twice the posterior probability of the less likely sign."""
    basis, weights = request.encoding.to_basis, grid.rule.weights
    mixture = grid.mixture(
        lambda node: (basis @ node.beta, ((basis @ node.beta_covariance) * basis).sum(axis=1))
    )
    beta, covariance = grid.coefficients()
    covariance = basis @ covariance @ basis.T
    # That of a coefficient which its prior fixes may be less than the rounding of the others'.
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
    unbounded = np.isinf(variance_of(mixture, tail))
    covariance[np.ix_(unbounded, unbounded)] = np.nan
    covariance[unbounded, unbounded] = np.inf
    tables = coefficient_tables(request.encoding.columns, mixture.mean, covariance, request.level)
    mirrored = Mixture(weights, -np.sign(mixture.mean) * mixture.means, mixture.variances, mixture.df)
    beyond = mirrored.above(np.zeros(len(basis)))
    tables["coefficients"] = tables["coefficients"].assign(
        p=2 * np.minimum(beyond, 1 - beyond),
        lower=mixture.quantile((1 - request.level) / 2),
        upper=mixture.quantile((1 + request.level) / 2),
    )
    return beta, tables


def _facts(request: Request, grid: Grid) -> dict[str, str]:
    method, rule = request.method, grid.rule
    priors = [grid.prior.description] if method.ratio in (None, "mean") else []
    if request.mixing is not None:
        priors.append(f"PC, P(phi < {request.mixing.u:.4g}) = {request.mixing.alpha:.4g}")
    priors.append(f"{'flat' if method.coefficients is None else 'normal'} on the coefficients")
    if method.error is not None:
        priors.append(
            f"scaled inverse chi-squared({method.error.df:g}, {method.error.scale:.4g}) on sigma2_e"
        )
    if not rule.marginals:
        source = {"mean": "its posterior mean", "reml": "its REML estimate"}.get(
            str(method.ratio), "the given value"
        )
        name = "variance" if grid.nodes[0].noise is None else "ratio"
        return {"Method": f"Bayes, with the {name} fixed at {source}", "Priors": "; ".join(priors)}
    return {
        "Method": "hierarchical Bayes, by quadrature",
        "Priors": "; ".join(priors),
        "Convergence": f"reached in {rule.evaluations:,} evaluations, with {len(grid.nodes):,} nodes",
        **_comparability(request, grid),
    }


def _comparability(request: Request, grid: Grid) -> dict[str, str]:
    """An improper prior puts an arbitrary factor in the marginal likelihood."""
    held = len(coefficient_prior(request.method.coefficients, request.encoding).root)
    shared = ["flat terms"] * (held < len(request.encoding.columns))
    shared += [f"prior on {grid.prior.on}"] * (not grid.prior.proper)
    if grid.nodes[0].noise is not None and request.method.error is None:
        shared.append("prior on sigma2_e")
    caution = f"comparable only between fits with the same {' and '.join(shared)} (improper priors)"
    return {"Marginal likelihood": caution} if shared else {}
