"""The argument `variance=`: linearization, the Poisson form, replicate weights and the bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import numeric_column
from smallarea.inputs.options import Bootstrap, resolve
from smallarea.models.direct.design import ROWS, Survey, is_weighted, variance_strata
from smallarea.models.direct.domains import Domains
from smallarea.models.direct.sampling import RaoWu, Replicated, Strata
from smallarea.numerics.random import generator
from smallarea.numerics.resampling import Batch, batches, resample

Method = str | Bootstrap
LINEAR = ("linearization", "poisson")
_SHORTHANDS: dict[str, Method] = {
    **{name: name for name in ("auto", *LINEAR, "replicates")},
    "bootstrap": Bootstrap(),
}


def check_method(variance: object, survey: Survey) -> Method:
    """The method asked for. "auto" is left only where it depends on the indicator."""
    method: Method = resolve(variance, _SHORTHANDS, (Bootstrap,), "variance")
    if isinstance(method, Bootstrap) and (method.kind != "parametric" or method.bias_corrected):
        raise InputError(
            "The bootstrap of a survey is Rao and Wu's, which has no kind= and no bias correction. "
            f"Write sa.Bootstrap({method.replicates})."
        )
    if method == "replicates" and not survey._replicates:
        raise InputError("variance='replicates' needs replicate weights: give sa.Survey(replicates=...).")
    if survey._replicates and method in ("auto", "replicates"):
        if survey._fraction.any():
            warn("population_size= does not enter a variance from replicates. Put it into replicate_scale=.")
        return "replicates"
    unused = ["replicates"] * bool(survey._replicates)
    if method == "poisson":
        _check_poisson(survey)
        unused += [name for name in ("strata", "clusters") if survey._given[name] is not None]
    if unused:
        warn(
            f"The variance asked for ({describe_method(method)}) does not use the survey's "
            f"{' and '.join(unused)}, and may be far off. variance='auto' does."
        )
    return method


def describe_method(method: Method) -> str:
    """The name under which a result records the method."""
    if isinstance(method, Bootstrap):
        return f"Rao-Wu bootstrap, {method.replicates:,} replicates"
    return {"poisson": "Poisson form", "replicates": "replicate weights"}.get(method, method)


@dataclass(frozen=True, eq=False)
class Draw:
    """How a method takes the sample to have been drawn: the `strata`, and each used row's `cluster`.

    By area, `exact` marks those that were counted in full, and `one_cluster` the others in one cluster.
    """

    strata: Strata
    cluster: Ints
    exact: Bools
    one_cluster: Bools

    def totals(self, domains: Domains, values: Floats) -> Any:
        """The sums of the rows' values by cluster and area, as a sparse matrix."""
        shape = len(self.strata.of_cluster), domains.count
        return sparse.csr_array((values, (self.cluster, domains.area)), shape=shape)


def draw_of(domains: Domains, method: Method) -> Draw:
    """The design as `method` sees it."""
    survey = domains.survey
    if method == "poisson":
        cluster = np.arange(len(domains.y))
        strata = Strata.independent(1 - 1 / domains.weights)
        exact = (domains.sums(strata.correction) == 0) & (domains.n > 0)
        if exact.any():
            warn(f"All weights are 1 in {domains.name(exact)}: the Poisson form takes that for a full count.")
    else:
        cluster = domains.take(survey._cluster)
        strata = survey._strata if method == "replicates" else variance_strata(survey)
        exact = domains.n == 0
        if survey._given["clusters"] is None and (survey._fraction == 1).any():
            exact = domains.sums(1 - survey._fraction[strata.of_cluster[cluster]]) == 0
    return Draw(strata, cluster, exact & (domains.n > 0), domains.all_equal(cluster) & ~exact)


def replicate(
    statistic: Callable[[Floats], Floats],
    estimate: Floats,
    domains: Domains,
    method: Method,
    seed: int,
    contents: Sequence[Floats] = (),
) -> tuple[Replicated, Bools]:
    """The covariance of `statistic`, which maps weights (R, n) to values (R, M), between replicates.

    A value is NaN in a replicate that leaves its area empty, and the other replicates then stand in for that
    one. The mask marks the values to which this happened in more than a twentieth of them.
    `contents` are the rows' values that the statistic reads, beside the response.
    """
    if isinstance(method, Bootstrap):
        weights = _bootstrap_weights(domains, seed, contents)
        scales = np.full(method.replicates, domains.survey._strata.inflation / method.replicates)
    else:
        weights, scales = _given_weights(domains), domains.survey._scales

    def work(run: range) -> Batch:
        return Batch({}, statistic(np.array([weights(number) for number in run])) - estimate)

    deviations = resample(work, batches(len(scales), len(domains.y)), describe_method(method)).kept
    assert deviations is not None
    defined = np.isfinite(deviations)
    share = scales @ defined / scales.sum()
    deviations[~defined] = 0
    deviations *= np.sqrt(scales[:, None] / np.where(share > 0, share, 1))
    return Replicated(deviations), np.isfinite(estimate) & (share < 0.95)


def _given_weights(domains: Domains) -> Callable[[int], Floats]:
    survey = domains.survey
    return lambda number: domains.take(numeric_column(survey._table, survey._replicates[number], ROWS))


def _bootstrap_weights(domains: Domains, seed: int, contents: Sequence[Floats]) -> Callable[[int], Floats]:
    survey = domains.survey
    strata, cluster = variance_strata(survey), domains.take(survey._cluster)
    order = np.arange(len(strata.of_cluster))
    if survey._given["clusters"] is None:
        # Rows have no labels, so they take their draws in the order of what they hold.
        ranks = np.full(len(order), -1)
        ranks[cluster[np.lexsort((*contents, domains.weights, domains.y, domains.area))]] = order[
            : len(cluster)
        ]
        order = np.lexsort((ranks, strata.of_cluster))
    bootstrap = RaoWu(strata, order)
    return lambda number: domains.weights * bootstrap.multipliers(generator(seed, number))[cluster]


def _check_poisson(survey: Survey) -> None:
    if not is_weighted(survey):
        raise InputError("variance='poisson' needs the sampling weights: give sa.Survey(weights=...).")
    ROWS.refuse(
        (survey._weights > 0) & (survey._weights < 1),
        f"Column {listing([survey._given['weights']])}",
        "is below 1",
        "variance='poisson' needs weights that are inverse probabilities; use variance='linearization'.",
    )
