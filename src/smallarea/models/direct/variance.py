"""The argument `variance=`: linearization, the Poisson form, replicate weights and the bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints, among_all
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import Sparse
from smallarea.inputs.options import Bootstrap, resolve
from smallarea.models.direct.covariance import Linearized, Replicated
from smallarea.models.direct.design import Design
from smallarea.models.direct.domains import Domains
from smallarea.models.direct.sampling import RaoWu, Strata, inner, membership, scaled_rows
from smallarea.models.direct.stages import ROWS, Drawn, require_variance
from smallarea.numerics.random import generator
from smallarea.numerics.resampling import Batch, batches, resample

Method = str | Bootstrap
Scores = tuple[Domains, Floats]  # each used row's weight, times the derivative of its area's estimate by it
LINEAR = ("linearization", "poisson")
_SHORTHANDS: dict[str, Method] = {
    **{name: name for name in ("auto", *LINEAR, "replicates")},
    "bootstrap": Bootstrap(),
}


def check_method(variance: object, design: Design) -> Method:
    """The method asked for. "auto" is left only where it depends on the indicator."""
    method: Method = resolve(variance, _SHORTHANDS, (Bootstrap,), "variance")
    if isinstance(method, Bootstrap) and (method.kind != "parametric" or method.bias_corrected):
        raise InputError(
            "The bootstrap of a survey is Rao and Wu's, which has no kind= and no bias correction. "
            f"Write sa.Bootstrap({method.replicates})."
        )
    if method == "replicates" and not design.replicates:
        raise InputError("variance='replicates' needs replicate weights: give sa.Survey(replicates=...).")
    if design.replicates and method in ("auto", "replicates"):
        if design.has_sizes:
            warn("population_size= does not enter a variance from replicates. Put it into replicate_scale=.")
        return "replicates"
    unused = ["replicates"] * bool(design.replicates)
    if method == "poisson":
        _check_poisson(design)
        unused += ["strata"] * bool(design.strata) + ["clusters"] * design.is_clustered
    if unused:
        warn(
            f"The variance asked for ({describe_method(method)}) does not use the survey's "
            f"{' and '.join(unused)}, and may be far off. variance='auto' does."
        )
    return method


def _check_poisson(design: Design) -> None:
    if design.weights_column is None and not design.has_sizes:
        raise InputError("variance='poisson' needs the sampling weights: give sa.Survey(weights=...).")
    ROWS.refuse(
        (design.sampling_weights > 0) & (design.sampling_weights < 1),
        f"Column {listing([design.weights_column])}",
        "is below 1",
        "variance='poisson' needs weights that are inverse probabilities; use variance='linearization'.",
    )


def describe_method(method: Method) -> str:
    """The name under which a result records the method."""
    if isinstance(method, Bootstrap):
        return f"Rao-Wu bootstrap, {method.replicates:,} replicates"
    return {"poisson": "Poisson form", "replicates": "replicate weights"}.get(method, method)


@dataclass(frozen=True, eq=False)
class Support:
    """What each area's variance rests on, with its degrees of `freedom`.

    `exact` marks the areas that were counted in full, and `one_cluster` the others in one cluster.
    """

    exact: Bools
    one_cluster: Bools
    freedom: Floats


class Variance:
    """A `method` applied to a design. `drawn` is how that method takes the sample to have been drawn."""

    def __init__(self, design: Design, method: Method, seed: int) -> None:
        self.design, self.method, self._seed = design, method, seed
        self._cells: dict[Domains, Sparse] = {}  # the totals by cluster and area that `linearize` has made
        if method == "poisson":
            rows, weights = np.arange(len(design.weights)), np.maximum(design.sampling_weights, 1)
            self.drawn = Drawn(Strata.independent(1 - 1 / weights), [rows], rows, weights == 1)
            return
        if method != "replicates":
            require_variance(design.stages, design.rule)
        self.drawn = design.drawn

    def support(self, domains: Domains, scores: Floats | None = None) -> Support:
        """With `scores`, the degrees of freedom are Satterthwaite's for them."""
        drawn, primary, exact = self.drawn, domains.take(self.drawn.primary), np.zeros(domains.count, bool)
        if drawn.certain is not None and not self.design.calibrations:
            exact = (domains.sums(1.0 - domains.take(drawn.certain)) == 0) & (domains.n > 0)
        if self.method == "poisson":
            clusters, freedom = domains.sums(np.ones(len(primary))), domains.n - 1.0
            if exact.any():
                warn(f"All weights are 1 in {domains.name(exact)}: to the Poisson form, a full count.")
        elif domains in self._cells:  # They have an entry for each pair, which saves a sort of all rows.
            cluster, area = np.array(self._cells[domains].tocoo().coords, dtype=np.intp)
            clusters, freedom = drawn.strata.freedom(cluster, area, domains.count)
        else:
            clusters, freedom = drawn.strata.freedom(primary, domains.area, domains.count)
        if scores is not None:
            freedom = drawn.strata.satterthwaite(
                _totals([primary], len(drawn.strata.of_cluster), domains, scores)
            )
        if self.method not in LINEAR:
            freedom = np.minimum(freedom, len(self._scales()) - 1)
        return Support(
            exact, (clusters == 1) & ~exact, np.where(domains.n > 0, np.maximum(freedom, 1), np.nan)
        )

    def linearize(self, parts: Sequence[Scores], common: tuple[Floats, Floats] | None = None) -> Linearized:
        """The covariance of the estimates of several `parts`, one after the other.

        `common` are the scores (n, p) of coefficients, for the first part's rows, and each estimate's load on
        them (M, p); further rows of that load stand for estimates without scores of their own.
        A calibration replaces scores by their residuals: it adds its own variables to these.
        """
        drawn, count = self.drawn, len(self.drawn.strata.of_cluster)
        totals = [
            _totals(list(map(rows.take, drawn.clusters)), count, rows, scores) for rows, scores in parts
        ]
        if len(drawn.clusters) == 1 and np.array_equal(drawn.clusters[0], drawn.primary):
            self._cells.update(zip((rows for rows, _ in parts), totals, strict=True))
        own = totals[0] if len(totals) == 1 else sparse.hstack(totals, format="csr")
        if common is None and not self.design.calibrations:
            return Linearized(drawn.strata, own, np.zeros((count, 0)), np.zeros((own.shape[1], 0)))
        shared: Sparse = np.zeros((len(drawn.primary), 0))
        loading: Floats = np.zeros((own.shape[1], 0))
        if common is not None:
            shared, loading = among_all(parts[0][0].used, common[0]), common[1]
        for step in reversed(self.design.calibrations):
            x = step.equations.x[step.equations.cell]
            undone = scaled_rows(x, 1 / np.where(step.ratio == 0, np.inf, step.ratio))
            by_row = (
                _totals([np.flatnonzero(rows.used)], x.shape[0], rows, scores) for rows, scores in parts
            )
            products = inner(undone, shared) @ loading.T
            products[:, : own.shape[1]] += np.hstack([inner(undone, part) for part in by_row])
            weighted = scaled_rows(x, step.before * step.ratio)
            shared = sparse.hstack([sparse.csr_array(shared), weighted], "csr") if loading.size else weighted
            loading = np.hstack([loading, -step.equations.coefficients(step.before, products).T])
        first, *rest = (membership(cluster, count).T for cluster in drawn.clusters)
        members = sum(rest, first)
        return Linearized(
            drawn.strata, own, (members.tocsr() if sparse.issparse(shared) else members) @ shared, loading
        )

    def replicate(
        self, statistic: Callable[[Floats], Floats], estimate: Floats, contents: Sequence[Floats | Ints]
    ) -> tuple[Replicated, Bools]:
        """The covariance between replicates of `statistic`, which maps all rows' weights (R, n) to (R, M).

        A value is NaN in a replicate that leaves its area empty, and the other replicates then stand in for
        that one. The mask marks the values to which this happened in more than a twentieth of them. Rows
        that are their own clusters have no labels, and take their draws in the order of their `contents`.
        """
        scales, unmet = self._scales(), set()
        source = self._bootstrap(contents) if isinstance(self.method, Bootstrap) else self._given

        def calibrated(number: int) -> Floats:
            weights = source(number)
            for step in self.design.calibrations:
                weights, met = step.again(weights)
                unmet.update([] if met else [number])
            return weights

        def work(run: range) -> Batch:
            return Batch({}, statistic(np.array([calibrated(number) for number in run])) - estimate)

        runs = batches(len(scales), len(self.design.weights))
        deviations = resample(work, runs, describe_method(self.method)).kept
        assert deviations is not None
        if unmet:
            warn(
                f"{len(unmet):,} of {len(scales):,} replicates cannot meet the calibration's targets, as "
                "when a category has very few clusters or the bounds are tight. They were calibrated "
                "linearly, without bounds, to what they can meet. If they are many, merge categories or "
                "widen bounds=."
            )
        defined = np.isfinite(deviations)
        share = scales @ defined / scales.sum()
        deviations[~defined] = 0
        deviations *= np.sqrt(scales[:, None] / np.where(share > 0, share, 1))
        return Replicated(deviations), np.isfinite(estimate) & (share < 0.95)

    def _scales(self) -> Floats:
        if isinstance(self.method, Bootstrap):
            return np.full(self.method.replicates, self.drawn.strata.inflation / self.method.replicates)
        assert self.design.replicates is not None
        return self.design.replicates.scales

    def _given(self, number: int) -> Floats:
        assert self.design.replicates is not None
        return self.design.replicates.weights(self.design.table, number) * (self.design.sampling_weights > 0)

    def _bootstrap(self, contents: Sequence[Floats | Ints]) -> Callable[[int], Floats]:
        design, strata = self.design, self.drawn.strata
        order = np.arange(len(strata.of_cluster))
        if not design.is_clustered:
            marks = [step.equations.fingerprint() for step in design.calibrations]
            order = np.lexsort((*marks, *contents, strata.of_cluster))
        bootstrap = RaoWu(strata, order, self.drawn.clusters)
        return lambda number: design.sampling_weights * bootstrap.multipliers(generator(self._seed, number))


def row_contents(domains: Sequence[Domains]) -> list[Floats]:
    """What tells the rows apart, for `Variance.replicate`: their weights, responses and areas."""
    areas = [among_all(rows.used, rows.area + 1.0) for rows in domains]
    return [
        domains[0].design.weights,
        *(among_all(rows.used, rows.y) for rows in domains),
        np.max(areas, axis=0),
    ]


def _totals(clusters: Sequence[Ints], count: int, domains: Domains, values: Floats) -> Sparse:
    """The sums of the used rows' values by area and by their clusters of each stage, as a sparse matrix."""
    shape = count, domains.count
    first, *rest = (sparse.csr_array((values, (cluster, domains.area)), shape=shape) for cluster in clusters)
    return sum(rest, first)
