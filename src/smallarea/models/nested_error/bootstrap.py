"""The parametric and the wild bootstrap of the nested error model (González-Manteiga et al. 2008).

Every predictor here shifts with β, so its errors do not depend on β, and replicates are drawn with β = 0.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.errors import listing
from smallarea.base.notes import warn
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import Bootstrap
from smallarea.models.nested_error.kernel import NestedKernel, Statistics
from smallarea.models.nested_error.methods import Components, LinearFit
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.wild import WildErrors, standardized
from smallarea.numerics.random import LabelledDraws, generator
from smallarea.numerics.resampling import Batch, batches, pivot_interval, resample
from smallarea.numerics.within import Summary

_EFFECTS, _AREAS, _ROWS, _SQUARES = range(4)  # the random streams


@dataclass(frozen=True)
class Wild:
    """The predicted effects (`pool`) and the conditional `residuals`, centred and brought to variance 1.

    A census unit takes the residual of the sampled unit with the nearest fitted value. Only the sum of the
    unsampled units' errors matters, which is drawn as normal; `spread` is the factor on its variance.
    """

    pool: Floats
    residuals: Floats
    spread: Floats | float


class NestedBootstrap:
    """The bootstrap of one `fit`. A model for the units' variances is fitted anew in every replicate."""

    def __init__(self, problem: UnitProblem, options: Bootstrap, fit: LinearFit) -> None:
        self._problem, self._options, self._fit, self._seed = problem, options, fit, problem.options.seed
        self._kernel, self._target, found = fit.predictor.kernel, fit.target, fit.found
        self._sd_u, self._sd_e = float(np.sqrt(found.sigma2_u[0])), float(np.sqrt(found.sigma2_e[0]))
        self._ranks = label_ranks(problem.labels)
        self._wild = _wild_parts(problem, self._kernel, found) if options.kind == "wild" else None
        by_row = self._wild or self._kernel.weighted or fit.error_model
        self._row_ranks: Ints | None = problem.sample.row_ranks() if by_row else None

    def run(self, estimate: Floats) -> tuple[Floats, tuple[Floats, Floats] | None]:
        """The MSE, and the interval around `estimate` if there are enough replicates for one."""
        cells = max(len(self._ranks), len(self._kernel.design.spread) ** 2)
        cells = max(
            cells, self._kernel.design.means.size // 8, 0 if self._row_ranks is None else len(self._row_ranks)
        )
        done = resample(self._batch, batches(self._options.replicates, cells), "Bootstrap")
        known = self._fit.moments().mse[0]
        mse = done.means["squares"]
        if self._options.bias_corrected:
            corrected = 2 * known - done.means["known"] + done.means["moves"]
            failed = (corrected <= 0) & (known > 0)
            if failed.any():
                warn(
                    f"The bias-corrected MSE is not positive for {listing(self._problem.labels[failed])}. "
                    "There the plain bootstrap MSE is given."
                )
            mse = np.where(failed, mse, corrected)
        if self._wild and self._fit.method.name == "survey_regression":
            warn(
                "A survey regression's wild bootstrap rests on each area's own residuals, so its intervals "
                "cover too little where those are few. The parametric kind keeps the level."
            )
        assert done.kept is not None
        return mse, pivot_interval(estimate, np.sqrt(known), done.kept, self._problem.options.level)

    def _batch(self, run: range) -> Batch:
        """The sample's sum is in both the estimate and the truth, and is left out of both."""
        fit, kernel, target = self._fit, self._kernel, self._target
        pool, spread = (self._wild.pool, self._wild.spread) if self._wild else (None, 1.0)
        standard = LabelledDraws(self._seed, run, self._ranks, stream=_EFFECTS, pool=pool).areas()
        effects = self._sd_u * np.sqrt(kernel.effect_scale) * standard
        draws = LabelledDraws(self._seed, run, self._ranks, stream=_AREAS)
        truth = target.share * effects + self._sd_e * np.sqrt(spread * target.rest) * draws.areas()
        if self._row_ranks is None:
            summary = self._draw_statistics(run, draws, effects)
            refits: Iterable[LinearFit] = [fit.again(statistics := Statistics(summary, summary))]
        else:
            ys = effects.take(kernel.codes, axis=1) + self._draw_errors(run, self._row_ranks)
            statistics = kernel.summarize(ys)
            refits = map(fit.with_new_alpha, ys) if fit.error_model else [fit.again(statistics)]
        parts = [(each.predicted(), each.moments().mse, each.found.converged) for each in refits]
        predicted, known, converged = map(np.concatenate, zip(*parts, strict=True))
        errors = predicted - truth
        averaged = {"squares": errors**2, "known": known}
        if self._options.bias_corrected:
            at_first = fit.predictor.predict(target, statistics.design, fit.found.ratio.repeat(len(run)))
            averaged["moves"] = (predicted - at_first) ** 2
        pivots = np.divide(errors, np.sqrt(known), out=np.zeros(errors.shape), where=known > 0)
        return Batch(averaged, pivots, converged)

    def _draw_statistics(self, run: range, draws: LabelledDraws, effects: Floats) -> Summary:
        """Normal errors have normal means and scores and a χ² sum of squares, so no row is drawn."""
        model, sampled = self._kernel.model, self._kernel.sampled
        means = effects + self._sd_e * draws.areas() / np.sqrt(np.where(sampled, model.totals, 1))
        # The axes of the basis depend on rounding; its polar factor turns draws onto them from fixed ones.
        left, _, right = np.linalg.svd(model.basis)
        scores = self._sd_e * (draws.plain(len(left)) @ left @ right) * (model.spread > 0)
        streams = (generator(self._seed, _SQUARES, replicate) for replicate in run)
        squares = np.array([2 * stream.standard_gamma(model.within_df / 2) for stream in streams])
        return Summary(means * sampled, scores, self._sd_e**2 * squares)

    def _draw_errors(self, run: range, ranks: Ints) -> Floats:
        scale = self._sd_e * np.sqrt(self._kernel.error_scale)
        if self._wild is None:
            return scale * LabelledDraws(self._seed, run, ranks, stream=_ROWS).cells()
        streams = (generator(self._seed, _ROWS, replicate) for replicate in run)
        signs = np.array([2 * stream.integers(2, size=len(ranks), dtype=np.int8) - 1 for stream in streams])
        return (scale * self._wild.residuals) * signs.take(ranks, axis=1)


def _wild_parts(problem: UnitProblem, kernel: NestedKernel, found: Components) -> Wild:
    sample = problem.sample
    at = kernel.shrink(kernel.design.summarize(sample.y[None]), found.sigma2_u / found.sigma2_e)
    beta, effects = kernel.design.basis @ at.beta[0], at.effects
    fitted = sample.x @ beta + effects[0, kernel.codes]
    residuals = standardized((sample.y - fitted) / np.sqrt(kernel.error_scale))
    pool = standardized((effects[0] / np.sqrt(kernel.effect_scale))[kernel.sampled])
    if problem.source.kind != "census":
        return Wild(pool, residuals, 1.0)
    sd = float(np.sqrt(found.sigma2_e[0] * kernel.error_scale.mean()))
    errors, sums = WildErrors(fitted, residuals, sd), np.zeros(len(problem.labels))
    for cells in problem.source.cells(sample.encoding):
        means = cells.x @ (sample.encoding.to_basis @ beta) + effects[0, cells.codes]
        sums += np.bincount(cells.codes, cells.counts * errors.variance(means) / sd**2, len(sums))
    assert problem.sizes is not None
    return Wild(pool, residuals, sums / problem.sizes)
