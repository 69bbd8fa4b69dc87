"""One term of area effects on the engine: its priors, and the solution that a fit and its prediction give.

The engine's draws follow the position of an area, so here the areas are in the order of their labels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import ConvergenceError
from smallarea.models.bayes.inference import Priors, Request, Solution, variance_of
from smallarea.models.bayes.parameters import Marginal, moments
from smallarea.models.bayes.review import review_coefficient_prior, review_variance_prior
from smallarea.models.multilevel import hyper, terms
from smallarea.models.multilevel.engine import Fit, fit_bayes
from smallarea.models.multilevel.evidence import Propagation
from smallarea.models.multilevel.predict import Prediction
from smallarea.models.multilevel.priors import VariancePrior
from smallarea.models.multilevel.summaries import coordinate_marginal, integration_facts
from smallarea.models.multilevel.system import Model
from smallarea.numerics.bym2 import Structure
from smallarea.numerics.mixture import Mixture


def effects_of(priors: Priors, structure: Structure | None, areas: int) -> terms.Structure:
    """Independent or BYM2 effects."""
    if structure is None:
        return terms.Structure(areas)
    order = structure.order
    if (order != np.arange(areas)).any():
        structure = Structure(structure.adjacency[order][:, order], np.arange(areas))
    return terms.Bym2(structure, hyper.mixing("phi", priors.mixing))


def variance_hyper(name: str, prior: VariancePrior, start: float) -> hyper.Hyper:
    """The variance, searched from `start`. The search is kept from the ends of a density's support."""
    if prior.rate is not None:
        return hyper.pc_variance(name, prior.rate, np.sqrt(start))
    low, high = np.clip(prior.support, np.log(start) - 200, np.log(start) + 200)

    def log_value(z: float) -> float:
        return float(low + np.logaddexp(0, centre + 2 * z - low) - np.logaddexp(0, centre + 2 * z - high))

    def log_prior(z: float) -> float:
        slope = (
            np.log(-2 * np.expm1(low - high))
            - np.logaddexp(0, [low - centre - 2 * z, centre + 2 * z - high]).sum()
        )
        return prior.log_density(np.exp(log_value(z))) + float(slope)

    centre = float(np.clip(np.log(start), low, high))
    return hyper.Hyper(name, lambda z: float(np.exp(log_value(z))), log_prior)


@dataclass(frozen=True, eq=False)
class Posed:
    """A `fit` whose nodes are in the order of the variance. `rows` are the areas' places in it."""

    request: Request
    priors: Priors
    fit: Fit
    rows: Ints

    @classmethod
    def of(cls, model: Model, request: Request, priors: Priors, rows: Ints) -> "Posed":
        fit = fit_bayes(model)
        order = np.argsort(fit.z[:, 0], kind="stable")
        fit = replace(fit, z=fit.z[order], weights=fit.weights[order], sites=[fit.sites[k] for k in order])
        return cls(request, priors, fit, rows)

    def solution(self, found: Prediction, criteria: dict[str, float], tail: float = np.inf) -> Solution:
        fit, basis, weights = self.fit, self.request.encoding.to_basis, self.fit.weights
        self._review()
        beta = Mixture(weights, found.beta.means @ basis.T, ((basis @ found.beta_roots) ** 2).sum(axis=2))
        how = "quadrature" if fit.system.exact else "expectation propagation"
        unbounded = np.isinf(variance_of(beta, tail)).any()
        return Solution(
            joint=found.joint,
            beta=beta,
            beta_covariance=basis @ found.beta_covariance @ basis.T,
            effects=found.effects[self.rows],
            effect_variances=np.where(unbounded, np.inf, found.effect_variances[self.rows]),
            parameters=self._marginals(tail),
            statistics={
                "log_marginal_likelihood": fit.log_evidence,
                "integration_error": fit.error,
                **criteria,
            },
            facts={"Method": f"hierarchical Bayes, by {how}", **integration_facts(fit)},
            tail=tail,
            rows=None if (self.rows == np.arange(len(self.rows))).all() else self.rows,
        )

    def _marginals(self, tail: float) -> dict[str, Marginal]:
        fit, values = self.fit, self.fit.values()
        found = {
            own.name: _marginal(fit, z, own.value, tail if j == 0 else np.inf)
            for j, (own, z) in enumerate(zip(fit.system.hypers, fit.z.T, strict=True))
        }
        if "sigma2_e" in values:
            name, power = ("sigma2_u", 1) if "ratio" in values else ("ratio", -1)
            other = next(iter(values.values())) * values["sigma2_e"] ** power
            found[name] = _marginal(fit, other**0.25, lambda root: max(root, 0) ** 4, tail)
        return {name: found[name] for name in ("sigma2_u", "sigma2_e", "ratio", "phi") if name in found}

    def _review(self) -> None:
        """Follow the likelihood from the posterior's top, for as long as it rises."""
        fit, top, own = self.fit, self.fit.central, self.fit.system.hypers[0]

        def likelihood(step: float) -> tuple[float, float]:
            z = top.z + step * np.eye(len(top.z))[0]
            try:
                with np.errstate(all="ignore"):
                    value = Propagation(fit.system, z, top.sites, 0.02).value - own.log_prior(z[0])
            except (np.linalg.LinAlgError, ConvergenceError):
                return -np.inf, 0.0
            return float(np.nan_to_num(value, nan=-np.inf)), float(np.log(own.value(z[0])))

        best = start = likelihood(0.0)
        for step in np.linalg.norm(fit.root[0]) * np.array([2, -2]):
            while abs(step) < 1e4 and (reached := likelihood(step))[0] > best[0] + 1e-3:
                best, step = reached, 2 * step
        review_variance_prior(self.priors.variance, start, best)
        if len((prior := self.priors.coefficients).root):
            noise = top.at.get("sigma2_e", 1.0)
            gap, spread = prior.target - prior.root @ top.beta, prior.root @ top.normal.beta_root
            shares, axes = np.linalg.eigh(np.eye(len(gap)) - spread @ spread.T / noise)
            review_coefficient_prior(prior, ((gap @ axes) ** 2 / np.maximum(shares, 1e-9)).sum() / noise)


def _marginal(fit: Fit, z: Floats, value: Callable[[float], float], tail: float) -> Marginal:
    """That of a function of a coordinate z."""
    places, below = coordinate_marginal(fit, z)
    at_nodes, on_grid = (np.array([value(each) for each in points]) for points in (z, places))
    curve = on_grid, below
    return Marginal(*moments(fit.weights, at_nodes, 0.0, tail), lambda: curve)
