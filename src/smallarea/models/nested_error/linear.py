"""The Gaussian nested error model with independent effects, set up for its linear predictors."""

from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.kinds import Old, kind
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows
from smallarea.models.nested_error.henderson import HendersonKernel
from smallarea.models.nested_error.kernel import NestedKernel, varies_within
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.units import Units
from smallarea.numerics.within import Summary, group_sums, sum_of_squares


@dataclass(frozen=True, eq=False)
class FinitePopulation:
    """An area's mean is `seen` + `outside`′β + `share` u + an error of variance σ²ₑ `rest`.

    `seen` is the sample's sum over N, `share` is 1 − n/N, and `outside` (M, p) is the sum of the design over
    the other units, over N, in the basis of the sample's design. Without sizes it is the model mean.
    """

    seen: Floats
    outside: Floats
    share: Floats
    rest: Floats


def finite_population(problem: UnitProblem) -> FinitePopulation:
    """Split each area's mean into what the sample shows and what the model must predict."""
    sample, sizes, codes, means = problem.sample, problem.sizes, problem.codes, problem.x_means
    areas = len(means)
    if sizes is None:
        return FinitePopulation(np.zeros(areas), means, np.ones(areas), np.zeros(areas))
    share = 1 - problem.counts / sizes
    outside = means - group_sums(sample.x, codes, areas) / sizes[:, None]
    rest = share
    if sample.error_scale is not None and problem.scale_means is not None:
        rest = problem.scale_means - group_sums(sample.error_scale, codes, areas) / sizes
    whole = share < 1e-9
    Rows(problem.source.name, problem.labels).refuse(
        (rest < 0) & ~whole,
        "The total error scale",
        "is less than the sample's own",
        "Check the sizes, and that the table gives the area mean of error_scale.",
    )
    _check_enumerated(problem, whole, outside)
    share, rest = np.where(whole, 0.0, share), np.where(whole, 0.0, rest)
    return FinitePopulation(
        group_sums(sample.y, codes, areas) / sizes, outside * ~whole[:, None], share, rest / sizes
    )


def _check_enumerated(problem: UnitProblem, whole: Bools, outside: Floats) -> None:
    # The design's columns are orthonormal, so this is a distance in standard deviations of the covariates.
    differs = whole & (np.linalg.norm(outside, axis=1) * np.sqrt(len(problem.sample.y)) > 0.01)
    if differs.any():
        warn(
            f"Every unit of {listing(problem.labels[differs])} is sampled, so the sample mean is given, "
            f"with an MSE of 0. But the covariates' means there differ from {problem.source.name}: check "
            "the sizes."
        )


def build_kernel(problem: UnitProblem, error_scale: Floats | None) -> NestedKernel:
    """The kernel for the problem's sample, over all its areas."""
    return (HendersonKernel if problem.options.method == "henderson" else NestedKernel)(
        problem.sample.x,
        problem.codes,
        len(problem.labels),
        error_scale=error_scale,
        effect_scale=problem.effect_scale,
        weights=problem.sample.weights,
    )


@kind("linear-form")
@dataclass(frozen=True, eq=False)
class LinearForm:
    """The estimates as a linear function of the response: the predictors at `ratios`, mixed by `weights`."""

    outside: Floats
    share: Floats
    sizes: Floats | None
    ratios: Floats
    weights: Floats

    @classmethod
    def from_format_1(cls, old: Old) -> "LinearForm":
        return cls(old.population.outside, old.population.share, old.sizes, old.ratios, old.weights)

    def unit_weights(self, units: Units, combination: Floats) -> Floats:
        """The weight of each sampled row in Σ `combination` θ̂."""
        codes = units.codes
        kernel = NestedKernel(
            units.x @ units.encoding.to_basis,
            codes,
            len(units.areas),
            error_scale=units.error_scale,
            effect_scale=units.effect_scale,
            weights=units.weights,
        )
        design = kernel.design
        gamma, complement = kernel.shrinkage(self.ratios)
        pull = combination * self.share * gamma
        d = combination @ self.outside @ design.basis - pull @ design.means
        solved = np.linalg.solve(design.gram(design.totals * complement), d[:, :, None])[:, :, 0]
        between = self.weights @ (complement * (solved @ design.means.T))
        through_beta = design.weights * (design.deviations() @ (self.weights @ solved) + between[codes])
        seen = (combination * (1 - self.share))[codes] / np.bincount(codes)[codes]
        return seen + design.shares * (self.weights @ pull)[codes] + through_beta


def require_variation(problem: UnitProblem, kernel: NestedKernel, summary: Summary, within: bool) -> None:
    """Refuse a response that the model fits exactly, `within` areas or as a whole."""
    model = kernel.model
    left = sum_of_squares(model.residuals(summary, model.least_squares(summary)), model.totals[None])
    exact = left[0] <= 1e-26 * sum_of_squares(summary, model.totals[None])[0]
    if exact or (within and not varies_within(model, summary)[0]):
        name = problem.sample.formula.response_name
        raise InputError(
            f"The response {name} does not vary{'' if exact else ' within areas'} once the covariates are "
            "allowed for, so there is no error variance to estimate. Check whether it is constant, or is "
            "itself among the covariates. For one value per area, use sa.fay_herriot."
        )
