"""Benchmarking: making the estimates of areas add up to official figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.progress import progress_bar
from smallarea.inputs.columns import Rows
from smallarea.inputs.options import check_level, one_of
from smallarea.numerics.resampling import batches
from smallarea.results.contents import Contents
from smallarea.results.derived import (
    ConstrainedErrors,
    Gain,
    ShiftedErrors,
    with_errors_like,
    with_joint_errors,
)
from smallarea.results.result import Result, contents, noted
from smallarea.results.uncertainty import ErrorCovariance
from smallarea.tools.arrays.reconcile import generalized_inverse, raking_spread
from smallarea.tools.benchmarked import MSE_CHOICES, adjusted_table, assemble, report_range, unadjusted
from smallarea.tools.deriving import with_usable_variances
from smallarea.tools.grouping import require_groupable
from smallarea.tools.targets import AGREEMENT, Targets, gather_targets, require_few

METHODS = ("ratio", "difference", "mse", "covariance")


@noted
def benchmark(
    fit: Result,
    target: Any,
    *,
    by: Any = None,
    sizes: Any = None,
    method: str = "ratio",
    target_variance: Any = 0,
    mse: str = "model",
    level: float | None = None,
    progress: bool = True,
) -> Result:
    """Adjust the estimates so that their population-weighted means equal the targets.

    Args:
        fit: The result of any estimator, for an indicator that is a mean or a total.
        target: The overall mean; with `by`, a dict or Series of means by group; or a result, such as that
            of `direct`, which holds them. For several groupings, a list with the targets of each. For a
            panel, index the targets by period, or by group and period. For several indicators or responses,
            give a dict by their names, or a result, of which the means and totals are used. The
            target of a total is a total.
        by: The group of each area, as a Series by area or a column of the fit's area table. A list holds
            several groupings, which may overlap; None in it stands for all areas together.
        sizes: The population of each area, given in the same way. By default the fit's own sizes.
        method: How the gap to a target is spread. "ratio" multiplies a group's estimates by one factor,
            "difference" adds one amount, "mse" adds in proportion to each area's MSE, and "covariance" in
            proportion to the covariance of its error with the group's.
        target_variance: The variance of each target, given as `target` is, or as one number for all; a
            result gives its MSE. A target of variance 0 is met exactly. Any other is approached as far as
            its precision, against the model's, warrants.
        mse: "model" adds the squared adjustment to the MSE, which suits targets from the same survey.
            "exact" takes the targets as outside knowledge, which lowers it. "keep" leaves it as it was.
        level: The coverage of the intervals. By default that of `fit`.
        progress: Whether long work shows a progress bar.

    Returns:
        A result with the further column `adjustment`, and with `size` if the fit had none. Its
        `tables["benchmarks"]` has each target, with the group's value before and after.
    """
    given = with_joint_errors(contents(fit))
    require_groupable(given, "sa.benchmark")
    source = with_usable_variances(given)
    method, mse = one_of(method, METHODS, "method"), one_of(mse, MSE_CHOICES, "mse")
    level = source.level if level is None else check_level(level)
    targets = gather_targets(source, target, by, sizes, target_variance)
    estimate = source.estimates["estimate"].to_numpy()
    _require_finite(source, "estimate", "sa.benchmark", targets)
    errors = _errors_if_needed(source, targets, method, mse)
    between = None if errors is None else _between(errors, targets.shares)
    gain = _gain(source, targets, method, between)
    adjustment = gain.times((targets.values - targets.shares.T @ estimate)[:, None])[:, 0]
    _require_met(targets, estimate, adjustment, method)
    new_mse, new_errors = _uncertainty(source, targets, gain, between, adjustment, mse)
    table = adjusted_table(source, adjustment, new_mse, level)
    if targets.sizes is not None and "size" not in table:
        table["size"] = targets.sizes
    report_range(source, table, targets, method)
    return Result(with_errors_like(given, assemble(source, table, targets, method, mse, level, new_errors)))


def _require_finite(source: Contents, column: str, purpose: str, targets: Targets | None = None) -> None:
    lacking = ~np.isfinite(source.estimates[column].to_numpy())
    if targets is not None:
        lacking &= targets.directions(np.ones(len(lacking))).sum(axis=1) > 0
    Rows("this result", source.estimates.index).refuse(
        lacking,
        f"{purpose} cannot go on: the {'MSE' if column == 'mse' else column}",
        "is missing or infinite",
        "Benchmark a model that gives one for every area"
        + (", or use method='ratio' with hard targets." if column == "mse" else "."),
    )


def _errors_if_needed(source: Contents, targets: Targets, method: str, mse: str) -> ErrorCovariance | None:
    uses = {
        "method='covariance'": method == "covariance",
        "mse='exact'": mse == "exact",
        "A target_variance above 0": targets.variance.any(),
    }
    purpose = next((name for name, used in uses.items() if used), None)
    if purpose is None:
        return None
    errors = source.require_errors(purpose)
    _require_finite(source, "mse", purpose)
    require_few(targets)
    if mse == "exact" and targets.from_survey:
        warn(
            "mse='exact' takes the targets as independent of the fit. If they come from the same survey, "
            "the MSE is too small: use mse='model'."
        )
    return errors


def _runs(shares: Any) -> Iterator[slice]:
    """The targets in runs, so that no array has a column for each of them."""
    with progress_bar("Benchmarking", shares.shape[1]) as advance:
        for run in batches(shares.shape[1], shares.shape[0] // 8):
            yield slice(run.start, run.stop)
            advance(len(run))


def _between(errors: ErrorCovariance, shares: Any) -> Floats:
    """Σ = S′ΩS, the covariance of the groups' errors."""
    between = np.hstack([shares.T @ errors.times(shares[:, run].toarray()) for run in _runs(shares)])
    return (between + between.T) / 2


def _gain(source: Contents, targets: Targets, method: str, between: Floats | None) -> Gain:
    """K, for which the adjustment is K(t − S′θ̂).

    Under every method a soft target moves its group by Σ(Σ + Λ)⁻¹ × gap; the method spreads that move.
    """
    shares, aims, softening = targets.shares, targets.values, None
    if between is not None and (method == "covariance" or targets.variance.any()):
        inverse = generalized_inverse(between + np.diag(targets.variance))
        if method == "covariance":
            return Gain(shares, inverse, source.errors)
        softening = between @ inverse
        before = shares.T @ source.estimates["estimate"].to_numpy()
        aims = before + softening @ (aims - before)
    directions = targets.directions(_spread(source, targets, method, aims))
    mixing = generalized_inverse(shares.T @ directions)
    return Gain(directions, mixing if softening is None else mixing @ softening)


def _spread(source: Contents, targets: Targets, method: str, aims: Floats) -> Floats:
    """What the adjustments within a group are proportional to."""
    if method == "difference":
        return np.ones(len(source.estimates))
    if method == "ratio":
        return _ratio_spread(source, targets, aims)
    source.require_mse("method='mse'")
    _require_finite(source, "mse", "method='mse'", targets)
    return source.estimates["mse"].to_numpy()


def _ratio_spread(source: Contents, targets: Targets, aims: Floats) -> Floats:
    estimate = source.estimates["estimate"].to_numpy()
    before = targets.shares.T @ estimate
    if (wrong := (np.sign(before) * np.sign(aims) < 0) | ((before == 0) & (aims != 0))).any():
        raise InputError(
            f"No positive factor takes the estimates to the target in {listing(targets.labels[wrong])}: "
            "their mean is zero or has the other sign. Use method='difference'."
        )
    members = targets.directions(np.ones(len(estimate)))
    signs = np.sign(members @ np.sign(before))
    spread = np.where(members.sum(axis=1) > 0, estimate * signs, 0.0)
    contrary = source.estimates.index[spread < 0]
    if len(targets.sets) == 1:
        if len(contrary):
            warn(
                f"The estimates of {listing(contrary)} differ in sign from their group's mean, so the ratio "
                "moves them away from the target. method='difference' suits such values."
            )
        return spread
    raked = None if len(contrary) else raking_spread(spread, targets.shares, members, np.abs(aims))
    if raked is None:
        raise InputError(
            "No positive factors meet the targets of all the groupings"
            + (
                f", because the estimates of {listing(contrary)} differ in sign from the rest"
                if len(contrary)
                else ""
            )
            + ". Check the targets, or use method='difference'."
        )
    return raked


def _require_met(targets: Targets, estimate: Floats, adjustment: Floats, method: str) -> None:
    missed = np.abs(targets.shares.T @ (estimate + adjustment) - targets.values)
    size = targets.shares.T @ np.abs(estimate) + np.abs(targets.values)
    if (unmet := (targets.variance == 0) & ~(missed <= 100 * AGREEMENT * size)).any():
        fixed = "an estimate of zero" if method == "ratio" else "no error"
        raise InputError(
            f"method={method!r} cannot meet the targets of {listing(targets.labels[unmet])}: it does not "
            f"move an area or a group that has {fixed}. Use method='difference'."
        )


def _uncertainty(
    source: Contents, targets: Targets, gain: Gain, between: Floats | None, adjustment: Floats, choice: str
) -> tuple[Floats, ErrorCovariance | None]:
    """The MSE and the error covariance after benchmarking."""
    mse, errors = source.estimates["mse"].to_numpy(), source.errors
    if choice == "keep":
        return mse, errors
    if choice == "model":
        first = unadjusted(source)
        moved = adjustment + np.nan_to_num(
            (source.estimates["estimate"] - first.estimates["estimate"]).to_numpy()
        )
        return first.estimates["mse"].to_numpy() + moved**2, first.errors and ShiftedErrors(
            first.errors, moved
        )
    assert errors is not None and between is not None
    # diag(Ω − 2KS′Ω + K(Σ + Λ)K′)
    total, identity = between + np.diag(targets.variance), sparse.eye_array(len(between), format="csc")
    for run in _runs(targets.shares):
        pull = gain.times(total[:, run]) - 2 * errors.times(targets.shares[:, run].toarray())
        mse = mse + np.einsum("ij,ij->i", gain.times(identity[:, run].toarray()), pull)
    return np.maximum(mse, 0), ConstrainedErrors(errors, targets.shares, gain, targets.variance)
