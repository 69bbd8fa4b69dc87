"""The priors and the latent Gaussian model of a problem, with like rows summed into cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from smallarea.base import limits
from smallarea.base.arrays import Bools, Ints
from smallarea.base.errors import ConvergenceError, InputError
from smallarea.base.notes import warn
from smallarea.inputs.options import BYM2, PC
from smallarea.models.multilevel import hyper
from smallarea.models.multilevel.engine import Fit, fit_bayes, fit_ml, is_separated
from smallarea.models.multilevel.evidence import FAILURES
from smallarea.models.multilevel.families import Family, Gaussian, Unmatched
from smallarea.models.multilevel.groups import distinct_rows, structure_of
from smallarea.models.multilevel.hyper import Hyper
from smallarea.models.multilevel.multinomial import Multinomial, contrasts, pairs_of
from smallarea.models.multilevel.priors import (
    VariancePrior,
    coefficient_prior,
    require_computable,
    variance_prior,
)
from smallarea.models.multilevel.problem import Problem, stacked
from smallarea.models.multilevel.system import Model
from smallarea.models.multilevel.terms import Structure, Term
from smallarea.numerics.quadratic import LOG_2PI, Quadratic

_WEAK_SLOPE, _WEAK_INTERCEPT = 2.5, 10.0  # prior standard deviations on separated data (Gelman et al. 2008)


@dataclass(frozen=True, eq=False)
class Cells:
    """A `model` of some rows, whose own `family` has them apart. Row i is in the cell `codes[i]`.

    `members` gives the target of each row of the model.
    """

    model: Model
    family: Family | Multinomial
    codes: Ints
    members: Ints


class Builder:
    """What all fits to a problem's rows, or to some of them, share: the structures and the priors."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.method = problem, problem.settings.method
        settings, categories = problem.settings, problem.response.categories
        suffixes = [""] if categories is None else [f", {own}" for own in (*categories[1:], categories[0])]
        self.suffixes = suffixes[: len(problem.bearers)]
        self.spread, self._noise = self._scales()
        self.parts: list[tuple[Structure, Hyper]] = []
        for suffix in self.suffixes:
            for bar, levels in zip(settings.bars, problem.levels, strict=True):
                slope = problem.slope(bar, problem.values[problem.response.seen])
                typical = float(np.sqrt(np.mean(slope[slope != 0] ** 2)))
                structure = structure_of(
                    bar, levels, problem.sample.table, bar.name + suffix, self.method is not None
                )
                self.parts.append((structure, self._variance(f"sigma2[{bar.name}{suffix}]", typical)))
        self.own = self._family_parameter()

    @cached_property
    def prior(self) -> VariancePrior:
        """That of the terms' variances."""
        given = PC(self.spread) if self.method is None or self.method.prior is None else self.method.prior
        return variance_prior(given, "sigma2_u", self._unit**2, self.spread)

    def cells(self, kept: Bools | None = None) -> Cells:
        """The model of the rows with a response; of those that are `kept` among them."""
        problem, family = self.problem, self.problem.response.family
        chosen, mixing = np.flatnonzero(problem.response.seen), problem.whitening
        if kept is not None:
            chosen, family = chosen[kept], family.take(np.flatnonzero(kept))
            mixing = None if mixing is None else mixing[kept][:, kept]
        if isinstance(family, Family):
            family = replace(family, hyper=self.own)
        rows, summed, constant = problem.rows(chosen), family, 0.0
        codes: Ints = np.arange(len(chosen))
        if mixing is not None:
            family = summed = Gaussian(mixing @ family.y, np.ones(len(chosen)))
            constant = float(np.log(mixing.diagonal()).sum())
        elif family.sums:
            codes, first = distinct_rows([problem.patterns[chosen], *rows.codes.values()])
            rows, summed, chosen = problem.rows(chosen[first]), family.summed(codes), chosen[first]
        x, designs = rows.values[:, : problem.p], problem.designs(rows)
        if mixing is not None:
            x, designs = mixing @ x, [mixing @ design for design in designs]
        pairs = contrasts(problem.depth + 1)
        limits.require_within(
            pairs.size * x.size,
            limits.ARRAY_CELLS // 4,
            "entries in the design",
            "Use fewer categories or covariates.",
        )
        tails = [float(bar.tails.df) if bar.tails else None for bar in problem.settings.bars]
        tails *= len(problem.bearers)
        designs = [stacked(weights, design) for weights in problem.bearers @ pairs.T for design in designs]
        terms = [Term(design, *part, df) for design, part, df in zip(designs, self.parts, tails, strict=True)]
        model = Model(
            summed, np.kron(pairs, x), terms, self._coefficients(), constant + family.constants().sum()
        )
        if (self.method is None or model.prior.rank < model.x.shape[1]) and is_separated(model):
            model = replace(model, prior=model.prior + self._weak())
        return Cells(model, family, codes, self._members(problem.members[chosen], summed))

    def fit(self, model: Model) -> Fit:
        try:
            return fit_ml(model) if self.method is None else fit_bayes(model)
        except FAILURES as error:
            if isinstance(model.likelihood, Unmatched):
                raise ConvergenceError(
                    "The unmatched model did not converge: an estimate within its error of the end of its "
                    "range only bounds its effect. Give the counts to the binomial or Poisson family, or "
                    "the shares to the beta family."
                ) from error
            if isinstance(error, ConvergenceError):
                raise
            raise ConvergenceError("The model's equations are singular. Try it with fewer terms.") from error

    def described(self) -> str:
        """The priors, in a line."""
        assert self.method is not None
        found = [self.prior.description.replace("sigma_u", "sd").replace("sigma2_u", "each variance")]
        mixings = (bar.space.mixing for bar in self.problem.settings.bars if isinstance(bar.space, BYM2))
        found += [f"PC, P(phi < {prior.u:.4g}) = {prior.alpha:.4g}" for prior in mixings]
        found.append(f"{'flat' if self.method.coefficients is None else 'normal'} on the coefficients")
        if error := self.method.error:
            found.append(f"scaled inverse chi-squared({error.df:g}, {error.scale:.4g}) on sigma2_e")
        return "; ".join(dict.fromkeys(found))

    @property
    def _unit(self) -> float:
        """About how large effects are."""
        return self._noise / 2 if self.problem.settings.link == "identity" else 0.5

    def _scales(self) -> tuple[float, float]:
        """The response's sd on the scale of the link, and what the covariates leave of its own sd."""
        problem, family = self.problem, self.problem.response.family
        if not isinstance(family, Gaussian):
            return 1.0, 1.0
        x, spread = problem.values[problem.response.seen, : problem.p], float(np.std(family.y, ddof=1))
        noise = float(np.std(family.y - x @ (family.y @ x)))
        if problem.settings.sizing is not None:
            floor = float(np.median(1 / family.size)) ** 0.5
            spread, noise = spread or floor, max(noise, floor / 10)
        elif noise <= 1e-10 * abs(family.y).max():
            raise InputError(
                "The covariates give the response exactly, so there is no variance to fit. Check the formula."
            )
        return (spread if family.exact else 1.0), noise

    def _variance(self, name: str, typical: float) -> Hyper:
        """`typical` is the size of the covariate of a slope, whose default prior is on the effect of that."""
        if self.method is None:
            return hyper.free_variance(name, self._unit / typical)
        if self.prior.rate is not None:
            rate = self.prior.rate * (typical if self.method.prior is None else 1)
            return hyper.pc_variance(name, rate, self._unit / 2 / typical)
        for levels in self.problem.levels:
            count = len(np.unique(levels.of(self.problem.groups.codes)[self.problem.response.seen]))
            self.prior.require_proper_posterior(count - 1, count)
        return hyper.log_variance(name, self._unit / typical, self.prior.log_density)

    def _family_parameter(self) -> Hyper | None:
        settings, error = self.problem.settings, self.method.error if self.method else None
        if settings.family == "gaussian" and settings.sizing is None:
            if error is None:
                return hyper.log_variance("sigma2_e", 0.9 * self._noise)
            return hyper.log_variance("sigma2_e", 0.9 * self._noise, inverse_chi2(error.df, error.scale))
        if error is not None:
            raise InputError("Bayes(error=) is the prior of a residual variance, and this model has none.")
        if settings.family not in ("beta_binomial", "negative_binomial"):
            return None
        if self.method is None:
            return hyper.reciprocal(hyper.free_variance("dispersion", 0.4))
        return hyper.reciprocal(hyper.pc_variance("dispersion", self.prior.rate or -np.log(0.01), 0.2))

    def _coefficients(self) -> Quadratic:
        one = coefficient_prior(self.method.coefficients if self.method else None, self.problem.encoding)
        if self.method is not None:
            require_computable(self.method, one, self.spread, relative=False)
        return self._for_each(one)

    def _weak(self) -> Quadratic:
        warn(
            "The data are separated: some covariate or category goes with no cases, or with nothing else, so "
            "its coefficient would be infinite. The coefficients get weak normal priors, with sd "
            f"{_WEAK_SLOPE} "
            "for a standardised covariate. Consider merging categories, or making them a random term."
        )
        problem = self.problem
        basis = problem.encoding.to_basis
        x = np.linalg.solve(basis.T, problem.values[problem.response.seen, : problem.p].T).T
        spreads = x.std(axis=0) * (np.ptp(x, axis=0) > 1e-9 * abs(x).max(axis=0))
        root = (
            np.vstack([np.diag(spreads / _WEAK_SLOPE)[spreads > 0], x.mean(axis=0) / _WEAK_INTERCEPT]) @ basis
        )
        target = np.zeros(len(root))
        if problem.settings.link == "log":  # The level of a rate depends on the units of its exposure.
            target[-1] = problem.response.family.start().mean() / _WEAK_INTERCEPT
        jacobian = coefficient_prior(None, problem.encoding).constant
        return self._for_each(
            Quadratic(
                root, target, (np.linalg.slogdet(root.T @ root)[1] - problem.p * LOG_2PI) / 2 - jacobian
            )
        )

    def _for_each(self, one: Quadratic) -> Quadratic:
        depth = self.problem.depth
        return Quadratic(np.kron(np.eye(depth), one.root), np.tile(one.target, depth), depth * one.constant)

    def _members(self, targets: Ints, family: Family | Multinomial) -> Ints:
        """The log odds of a pair of categories say most about the rarer one."""
        if not isinstance(family, Multinomial):
            return targets
        (upper, lower), totals = pairs_of(len(family.y)), family.y.sum(axis=1)
        rarer = np.where((lower > 0) & (totals[lower] < totals[upper]), lower, upper)
        return np.where(targets >= 0, (rarer[:, None] - 1) * len(self.problem.targets) + targets, -1).ravel()


def inverse_chi2(df: float, scale: float) -> Callable[[float], float]:
    """The log density of the logarithm of a scaled inverse chi-squared variance."""
    return lambda variance: float(
        df / 2 * (np.log(half := df * scale / (2 * variance)) - 2 * half / df) - gammaln(df / 2)
    )
