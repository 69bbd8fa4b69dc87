"""What `estimate` chose at each step and why, in words."""

import numpy as np
import pandas as pd

from smallarea.automatic.linking import SPATIAL_ODDS
from smallarea.automatic.means import Solution
from smallarea.automatic.prepare import Data
from smallarea.base.errors import counted
from smallarea.results.contents import Description

Decision = tuple[str, str, str]  # the step, the choice, the reason

DESCRIPTION = Description(
    (
        "Each area's estimate starts from the survey's own weighted figure for it.",
        "That figure is drawn towards what the covariates and the other areas suggest: strongly where the "
        "area's sample is small, and hardly at all where it is large.",
        "How far to trust each figure was learnt from all areas together, with the survey's weights and "
        "clusters.",
        "The target is what a census of the area would find.",
    )
)
_NEAR_NORMAL = 0.01


def decision_table(decisions: list[Decision]) -> pd.DataFrame:
    return pd.DataFrame(decisions, columns=["step", "choice", "reason"])


def decisions_of(data: Data, found: Solution) -> list[Decision]:
    """The steps of an estimate of means."""
    steps = [_range(found), _covariates(data, found), _weights(data, found), _clusters(data, found)]
    return [*steps, _variances(data, found), _sizes(data), _shrinkage(data, found), _space(found)]


def of_poverty(data: Data, first: Solution, rest: Solution, scale: Decision) -> list[Decision]:
    """The steps for the `first` estimate, of the transformed incomes, and for the `rest`."""
    reason = (
        "The residuals as they are turn predicted incomes into poverty. What that misses in an area has a "
        f"weight of up to {rest.shrunk.gamma.max():.0%}."
    )
    correction = "poverty", "predicted from incomes, and corrected by the survey", reason
    return [scale, *decisions_of(data, first)[1:], correction]


def scale_of_distribution(distances: dict[str, float]) -> tuple[str, Decision]:
    """Ranks can give no value beyond the sample's, so a fixed scale is taken if its errors look normal."""
    best = min((name for name in distances if name != "rank"), key=distances.__getitem__)
    name = best if distances[best] < max(_NEAR_NORMAL, distances["rank"]) else "rank"
    listed = ", ".join(f"{scale} {distance:.3f}" for scale, distance in distances.items())
    reason = f"The residuals' distance from normal ones (1 − R² of their quantile plot): {listed}."
    return name, ("transformation", name, reason)


def transformation(name: str, scores: dict[str, float]) -> Decision:
    listed = ", ".join(f"{scale} {score:.4f}" for scale, score in scores.items())
    reason = (
        f"Errors in telling who is poor (Brier score): {listed}. Ranks resist outliers, and win a near tie."
    )
    return "transformation", name, reason


def _range(found: Solution) -> Decision:
    scale = found.link.scale
    if scale.is_share:
        return "response", "a share", "It lies between 0 and 1, so intervals come from a beta distribution."
    if scale.family == "any":
        return "response", "any number", "It has negative values, so intervals are symmetric."
    growth = (
        f"grows as its mean to the power {scale.power:.2g}" if scale.power else "does not grow with its mean"
    )
    return "response", "an amount", f"It is never negative. Its variance {growth}."


def _covariates(data: Data, found: Solution) -> Decision:
    problem = data.problem
    if not data.sample.formula.terms:
        return "covariates", "none", "None were given, so the areas are drawn towards a common level."
    if problem.census is None:
        reason = "They are known by area only. A ridge keeps weak ones from adding noise."
        return "covariates", "regression of the areas", reason
    reason = "The census predicts every unit, and each area's weighted residuals correct the prediction."
    kind = "logistic" if found.regression.scale.is_share else "linear"
    return "covariates", f"weighted {kind} regression of the units", reason


def _weights(data: Data, found: Solution) -> Decision:
    if not np.ptp(data.problem.layout.weights):
        return "weights", "equal", "All rows have the same weight."
    if not found.pooled.weights_z:
        return "weights", "used", "They differ between areas or strata, and not within."
    z = f"(z = {found.pooled.weights_z:.1f})"
    if found.pooled.bias.any():
        reason = f"Within areas they go with the response {z}, which biases a weighted mean of few rows. "
        reason += "The size of an area's sample then says something too, and is a covariate."
        return "weights", "used, and small samples corrected", reason
    return "weights", "used", f"Within areas they do not clearly go with the response {z}."


def _clusters(data: Data, found: Solution) -> Decision:
    layout, pooled = data.problem.layout, found.pooled
    if not layout.clustered:
        if layout.replicated is not None:
            return "clusters", "from the replicate weights", "They set the level of the pooled variances."
        return "clusters", "none", "No two rows of an area share a cluster."
    if layout.cells.max() == 1:
        return (
            "clusters",
            "counted, by assumption",
            "No area has two, so they get half the variance between areas.",
        )
    share = pooled.cluster_variance / (pooled.cluster_variance + pooled.unit_variance)
    return "clusters", "counted", f"They hold {share:.0%} of the unexplained variance within areas."


def _variances(data: Data, found: Solution) -> Decision:
    df, power = found.pooled.noise.df[data.problem.layout.sampled], found.pooled.size_power
    reason = f"The median area has {np.median(df):.0f} degrees of freedom, and all have {df.sum():,.0f}."
    if power:
        reason += f" The spread within an area follows its size to the power {power:.2f}."
    return "sampling variances", "pooled over areas", reason


def _sizes(data: Data) -> Decision:
    layout = data.problem.layout
    covered = (
        f"The survey covers {len(layout.area) / layout.sizes.sum():.2%} of the units; the rest are predicted."
    )
    if layout.known_sizes is not None:
        return "area sizes", "as given" if data.problem.census is None else "from the census", covered
    if layout.weights_count_units:
        return "area sizes", "from the weights", f"{covered} Known sizes go in size=."
    return "area sizes", "taken as very large", "The weights do not count units. Known sizes go in size=."


def _shrinkage(data: Data, found: Solution) -> Decision:
    sampled = found.link.sampled[: len(data.areas.table)]
    low, middle, high = np.quantile(found.shrunk.gamma[: len(sampled)][sampled], [0, 0.5, 1])
    reason = f"An area's own data have a weight of {low:.0%} to {high:.0%}, and {middle:.0%} at the median."
    if found.shrunk.is_spatial:
        reason += " They also shape the spatial effect."
    if not sampled.all():
        reason += f" The model alone speaks for {counted(int((~sampled).sum()), 'area')} without a sample."
    return "shrinkage", "Bayesian, over all likely area variances", reason


def _space(found: Solution) -> Decision:
    if (odds := found.shrunk.spatial_odds) is None:
        return "spatial effect", "none", "No neighbours were given. They go in shapes= or graph=."
    factor = f"{np.exp(odds):.2g}" if odds < np.log(99) else "over 99"
    reason = f"Its Bayes factor is {factor}, and it takes {SPATIAL_ODDS}."
    return "spatial effect", "added" if found.shrunk.is_spatial else "left out", reason
