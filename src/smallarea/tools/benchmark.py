"""Benchmarking: making the estimates of areas add up to official figures."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from smallarea.base import limits
from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, counted, listing
from smallarea.base.notes import warn
from smallarea.base.types import ByArea, Sparse
from smallarea.inputs.columns import Rows
from smallarea.inputs.options import check_level, one_of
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
from smallarea.tools.benchmarked import (
    MSE_CHOICES,
    adjusted_table,
    assemble,
    report_range,
    unadjusted,
    with_bounds,
)
from smallarea.tools.deriving import with_predictive, with_usable_variances
from smallarea.tools.grouping import column_runs
from smallarea.tools.targets import AGREEMENT, Targets, gather_targets, require_few

METHODS = ("ratio", "difference", "mse", "covariance")


@noted
def benchmark(
    fit: Result,
    target: object,
    *,
    by: ByArea = None,
    sizes: ByArea = None,
    method: str = "ratio",
    target_variance: object = 0,
    mse: str = "model",
    bounds: tuple[float | None, float | None] | Literal["auto"] | None = "auto",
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
        bounds: The least and the greatest possible value, such as (0, 1) or (0, None). An estimate that
            would pass one is held there, and the others move further. By default those that the fit knows,
            as for a share. None lets the estimates go where the method takes them.
        level: The coverage of the intervals. By default that of `fit`.
        progress: Whether long work shows a progress bar.

    Returns:
        A result with the further column `adjustment`, and with `size` if the fit had none. Its
        `tables["benchmarks"]` has each target, with the group's value before and after.
    """
    given = with_joint_errors(contents(fit))
    given.require_areas("sa.benchmark")
    source = with_usable_variances(given)
    method, mse = one_of(method, METHODS, "method"), one_of(mse, MSE_CHOICES, "mse")
    level = source.level if level is None else check_level(level)
    targets = gather_targets(source, target, by, sizes, target_variance)
    _require_finite(source, "estimate", "sa.benchmark", targets)
    errors = _errors_if_needed(source, targets, method, mse)
    between = None if errors is None else _between(errors, targets.shares)
    bounded = with_bounds(source, targets, bounds)
    gain, estimate = _solve(bounded, targets, method, between, bounded=bounds is not None)
    start, new_mse, through = _uncertainty(source, targets, gain, between, estimate, mse)
    table = adjusted_table(bounded, estimate, new_mse, level)
    if targets.sizes is not None and "size" not in table:
        table["size"] = targets.sizes
    report_range(bounded, table, targets, method)
    made = assemble(bounded, table, targets, method, mse, level)
    made = with_predictive(replace(made, errors=start.errors and through(start.errors)), start, through)
    return Result(with_errors_like(given, made))


def _require_finite(source: Contents, column: str, purpose: str, targets: Targets | None = None) -> None:
    lacking = ~np.isfinite(source.estimates[column].to_numpy())
    if targets is not None:
        lacking &= targets.rows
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


def _between(errors: ErrorCovariance, shares: Sparse) -> Floats:
    """Σ = S′ΩS, the covariance of the groups' errors."""
    runs = column_runs(shares, "Benchmarking")
    between = np.hstack([shares.T @ errors.times(shares[:, run].toarray()) for run in runs])
    return (between + between.T) / 2


def _solve(
    source: Contents, targets: Targets, method: str, between: Floats | None, *, bounded: bool
) -> tuple[Gain, Floats]:
    """K, which turns gaps into adjustments, and the new estimates.

    Those that pass a bound are held at it, and what they leave of the gaps is spread over the rest anew.
    """
    estimate = source.estimates["estimate"].to_numpy()
    lowest, highest = source.row_bounds()
    softening = None
    if between is not None and method != "covariance" and targets.variance.any():
        softening = between @ generalized_inverse(between + np.diag(targets.variance))
    watched, held, start = targets.rows & bounded, np.zeros(len(estimate), dtype=bool), estimate
    _require_reachable(targets, np.where(watched, lowest, -np.inf), np.where(watched, highest, np.inf))
    while True:
        if method == "covariance":
            gain, moved = _by_covariance(source, targets, between, held, start)
        else:
            gain, moved = _by_spread(source, targets, method, softening, held, start)
        beyond = watched & ((moved < lowest) | (moved > highest))
        if not beyond.any():
            break
        held, start = held | beyond, np.where(beyond, np.clip(moved, lowest, highest), start)
    _require_met(targets, estimate, moved, method, bool(held.any()))
    if held.any():
        warn(
            f"Benchmarking holds {counted(int(held.sum()), 'estimate')} at a bound, and moves the others to "
            f"make up for it: {listing(source.estimates.index[held])}. Check the targets."
        )
    return gain, moved


def _by_covariance(
    source: Contents, targets: Targets, between: Floats | None, held: Bools, start: Floats
) -> tuple[Gain, Floats]:
    """The best linear adjustment. Each row that is `held` at its `start` is one more hard target."""
    assert source.errors is not None and between is not None
    estimate, shares, count = source.estimates["estimate"].to_numpy(), targets.shares, int(held.sum())
    if count:
        limits.require_within(count, limits.DENSE_AREAS // 3, "estimates at a bound", "Use another method.")
        shares = sparse.hstack([shares, sparse.eye_array(len(held), format="csc")[:, held]], format="csc")
        between = _between(source.errors, shares)
    inverse = generalized_inverse(between + np.diag(np.append(targets.variance, np.zeros(count))))
    gaps = np.append(targets.values, start[held]) - shares.T @ estimate
    moved = estimate + Gain(shares, inverse, source.errors).times(gaps[:, None])[:, 0]
    return Gain(shares, inverse[:, : len(targets.values)], source.errors), np.where(held, start, moved)


def _by_spread(
    source: Contents, targets: Targets, method: str, softening: Floats | None, held: Bools, start: Floats
) -> tuple[Gain, Floats]:
    """Adjustments of the rows that are not `held` at their `start`, in proportion within each group.

    A soft target moves its group by `softening` Σ(Σ + Λ)⁻¹ × gap, and the method spreads that move.
    """
    shares, aims = targets.shares, targets.values
    if softening is not None:
        before = shares.T @ source.estimates["estimate"].to_numpy()
        aims = before + softening @ (aims - before)
    if method == "ratio":
        rest = aims - shares.T @ np.where(held, start, 0.0)
        spread = _ratio_spread(source.estimates["estimate"].mask(held, 0.0), targets, rest)
    elif method == "mse":
        source.require_mse("method='mse'")
        _require_finite(source, "mse", "method='mse'", targets)
        spread = np.where(held, 0.0, source.estimates["mse"])
    else:
        spread = 1.0 - held
    directions = targets.directions(spread)
    mixing = generalized_inverse(shares.T @ directions)
    moved = start + directions @ (mixing @ (aims - shares.T @ start))
    return Gain(directions, mixing if softening is None else mixing @ softening), moved


def _ratio_spread(values: pd.Series, targets: Targets, aims: Floats) -> Floats:
    estimate = values.to_numpy()
    before = targets.shares.T @ estimate
    if (wrong := (np.sign(before) * np.sign(aims) < 0) | ((before == 0) & (aims != 0))).any():
        raise InputError(
            f"No positive factor takes the estimates to the target in {listing(targets.labels[wrong])}: "
            "their mean is zero or has the other sign. Use method='difference'."
        )
    members = targets.directions(np.ones(len(estimate)))
    signs = np.sign(members @ np.sign(before))
    spread = np.where(targets.rows, estimate * signs, 0.0)
    contrary = values.index[spread < 0]
    if len(targets.sets) == 1:
        if len(contrary):
            warn(
                f"The estimates of {listing(contrary)} differ in sign from their group's mean, so the ratio "
                "moves them away from the target. method='difference' suits such values."
            )
        return spread
    raked = None if len(contrary) else raking_spread(spread, targets.shares, members, np.abs(aims))
    if raked is None:
        why = f", because the estimates of {listing(contrary)} differ in sign from the rest"
        why *= len(contrary) > 0
        raise InputError(
            f"No positive factors meet the targets of all the groupings{why}. Check the targets, or use "
            "method='difference'."
        )
    return raked


def _require_reachable(targets: Targets, lowest: Floats, highest: Floats) -> None:
    least, most = targets.shares.T @ lowest, targets.shares.T @ highest
    slack = AGREEMENT * np.abs(targets.values)
    beyond = (targets.values + slack < least) | (targets.values - slack > most)
    if (beyond := beyond & (targets.variance == 0)).any():
        first = np.argmax(beyond)
        raise InputError(
            f"No estimates within their bounds meet the targets of {listing(targets.labels[beyond])}: "
            f"{targets.values[first]:g} is outside [{least[first]:g}, {most[first]:g}]. Give a share as a "
            "fraction, not a percentage; or lift the bounds with bounds=None."
        )


def _require_met(targets: Targets, estimate: Floats, moved: Floats, method: str, at_bounds: bool) -> None:
    missed = np.abs(targets.shares.T @ moved - targets.values)
    size = targets.shares.T @ np.abs(estimate) + np.abs(targets.values)
    if (unmet := (targets.variance == 0) & ~(missed <= 100 * AGREEMENT * size)).any():
        fixed = "an estimate of zero" if method == "ratio" else "no error"
        why = f"it does not move an area or a group that has {fixed}. Use method='difference'."
        if at_bounds:
            why = "too many estimates reach a bound. Check the targets, or use another method or bounds=None."
        raise InputError(
            f"method={method!r} cannot meet the targets of {listing(targets.labels[unmet])}: {why}"
        )


def _uncertainty(
    source: Contents, targets: Targets, gain: Gain, between: Floats | None, estimate: Floats, choice: str
) -> tuple[Contents, Floats, Callable[[ErrorCovariance], ErrorCovariance]]:
    """The result whose errors carry over, the MSE after benchmarking, and the map of those errors."""
    mse, errors = source.estimates["mse"].to_numpy(), source.errors
    if choice == "keep":
        return source, mse, lambda whole: whole
    if choice == "model":
        first = unadjusted(source)
        moved = np.nan_to_num(estimate - first.estimates["estimate"].to_numpy())
        return first, first.estimates["mse"].to_numpy() + moved**2, lambda whole: ShiftedErrors(whole, moved)
    assert errors is not None and between is not None
    # diag(Ω − 2KS′Ω + K(Σ + Λ)K′)
    total, identity = between + np.diag(targets.variance), sparse.eye_array(len(between), format="csc")
    for run in column_runs(targets.shares, "Benchmarking"):
        pull = gain.times(total[:, run]) - 2 * errors.times(targets.shares[:, run].toarray())
        mse = mse + np.einsum("ij,ij->i", gain.times(identity[:, run].toarray()), pull)
    mse = np.maximum(mse, 0)
    return source, mse, lambda whole: ConstrainedErrors(whole, targets.shares, gain, targets.variance)
