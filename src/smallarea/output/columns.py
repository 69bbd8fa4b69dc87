"""A result's estimates as readers get them: flat, with a reliability flag, and with each column explained."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smallarea.base.errors import InputError, listing
from smallarea.inputs.key import expanded, expanded_index
from smallarea.results.contents import Contents
from smallarea.tools.kinds import indicator_names, kind_of

Words = str | Mapping[str, str] | None  # what `label=` takes

_MEANINGS = {
    "mse": "Its estimated mean squared error",
    "se": "Its standard error: the square root of mse",
    "cv": "Its coefficient of variation (CV): se divided by the size of the estimate",
    "in_sample": "Whether the area has a sample of its own",
    "direct": "The direct estimate, from the area's own sample alone",
    "direct_variance": "The sampling variance of the direct estimate",
    "synthetic": "What the covariates alone predict",
    "gamma": "The weight of the area's own sample in the estimate, from 0 to 1",
    "n": "The size of the area's sample",
    "size": "The size of the area's population",
    "total": "The estimate times the size of the population",
    "total_se": "The standard error of the total",
    "median": "The median of the posterior distribution",
    "deff": "The design effect: the variance over that of a simple random sample",
    "df": "The degrees of freedom of its interval",
    "category": "The category whose share is estimated",
    "n_eff": "The effective sample size",
    "model_variance": "The sampling variance for an area-level model to use",
    "indicator": "What is estimated",
    "response": "The column of the survey that it is estimated from",
    "adjustment": "What benchmarking added to the estimate",
    "simulation_error": "The standard error that comes from the finite number of draws",
    "robust_weight": "The weight that the robust fit gave the area: under 1 for an outlier",
    "areas": "The number of areas that were combined",
    "start": "The estimate for the period from which the change is measured",
    "end": "The estimate for the period to which the change is measured",
    "p": "The two-sided p-value for no change",
}
# Grids for charts, and effects by subarea, which no reader wants as a table.
_UNREAD_TABLES = ("prior_posterior", "lambda_profile", "subarea_effects")
_SUBJECTS = {
    "total": "total",
    "median": "median",
    "head_count": "poverty rate by",
    "poverty_gap": "poverty gap by",
    "poverty_severity": "poverty severity by",
    "gini": "Gini coefficient of",
    "quintile_share": "quintile share ratio of",
}
_THEMES = {"poverty": "poverty", "gini": "inequality", "quintile_share": "inequality"}


def percent(fraction: float) -> str:
    """A limit or a level as the user gave it: 20%, 16.5%."""
    return f"{100 * fraction:g}%"


def label_names(result: Contents) -> list[str]:
    """A column name for each level of the index, unlike any other column's."""
    usual = iter(["indicator"] * (result.layout == "stacked") + ["area", "time"])
    names: list[str] = []
    for name in expanded_index(result.estimates.index[:1]).names:
        default = next(usual, "level")
        name = default if name is None else str(name)
        while name in (*result.estimates.columns, "reliable", *names):
            name += "_label"
        names.append(name)
    return names


def flat_table(result: Contents, cv_limit: float) -> pd.DataFrame:
    """The area first, then any period or indicator, then the estimates with `reliable` after the interval.

    A change has no `reliable`. Direct estimates end with what they estimate, for the model that reads them.
    """
    table = expanded(result.estimates)
    labels = {name: table.index.get_level_values(j) for j, name in enumerate(label_names(result))}
    if result.layout == "stacked":
        first, *rest = labels.items()
        labels = dict([*rest, first])
    flat = pd.concat([pd.DataFrame(labels), table.reset_index(drop=True)], axis=1)
    if result.is_change:
        return flat
    cv = table["cv"].to_numpy()
    reliable = pd.arrays.BooleanArray(cv < cv_limit, np.isnan(cv))
    flat.insert(flat.columns.get_loc("upper") + 1, "reliable", reliable)
    return flat.assign(**_estimated(result))


def _estimated(result: Contents) -> dict[str, str]:
    if "model_variance" not in result.estimates:
        return {}
    names = {"indicator": result.indicator, "response": result.response}
    return {key: name for key, name in names.items() if name and key not in label_names(result)}


def meanings(result: Contents, cv_limit: float, name: str) -> dict[str, str]:
    """What each column of the flat table holds, where that is known. `name` says what is estimated."""
    interval = f"{percent(result.level)} {'credible ' if result.bayesian else ''}interval"
    known = {
        **_MEANINGS,
        "estimate": f"The estimate of {name}",
        "lower": f"The lower end of its {interval}",
        "upper": f"The upper end of its {interval}",
        "reliable": f"Whether the CV is under {percent(cv_limit)}; empty where it is not known",
    }
    if result.bayesian and not result.history.benchmarked:
        known["mse"] = "Its posterior variance"
    names = [*result.estimates.columns, *_estimated(result)]
    if result.is_change:
        known["cv"] += ". It is large whenever the change is small: judge a change by its interval"
    else:
        names.insert(names.index("upper") + 1, "reliable")
    return {column: known[column] for column in names if column in known}


def further_tables(result: Contents) -> dict[str, pd.DataFrame]:
    """The result's further tables that are worth reading, by heading."""
    read = (name for name in result.tables if name not in _UNREAD_TABLES)
    return {name.replace("_", " ").capitalize(): result.tables[name] for name in read}


def decimals(values: ArrayLike, digits: int = 3) -> int:
    """The decimal places that give a typical one of these values so many significant digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return max(digits - 1 - math.floor(math.log10(np.median(sizes))), 0) if len(sizes) else 0


def estimate_decimals(table: pd.DataFrame) -> int:
    """Decimal places for estimates and intervals: three digits of the estimate, or two of its error."""
    by_size = decimals(table["estimate"])
    return max(by_size, min(decimals(table["se"], 2), by_size + 4))


def subject(result: Contents, label: Words = None) -> str:
    """What is estimated, for a heading: `income`, `Gini coefficient of income`, `change in income ...`.

    The user's `label` takes the place of all but the change. In a dict, it stands under the indicator.
    """
    own = label.get(result.indicator or result.response) if isinstance(label, Mapping) else label
    quantity = own or _quantity(result)
    return f"change in {quantity} {result.history.change}" if result.is_change else quantity


def with_label(result: Contents, label: object) -> tuple[Contents, Words]:
    """Check the user's `label`. One text for several indicators names their response, and no indicator."""
    names = [name or result.response for name in indicator_names(result)]
    if isinstance(label, str) and label.strip():
        return (replace(result, label=label), None) if len(names) > 1 else (result, label)
    if label is None or (
        isinstance(label, Mapping)
        and all(key in names and isinstance(text, str) for key, text in label.items())
    ):
        return result, label
    raise InputError(
        f'label= must say in words what is estimated, such as "the poverty rate", or be a dict of such words '
        f"for {listing(names)}."
    )


def _quantity(result: Contents) -> str:
    indicator, response = result.indicator, result.label or result.response
    if kind_of(result, indicator) == "category":
        return f"share with {response} = {indicator}"
    themes = dict.fromkeys(_THEMES.get(kind_of(result, name), "") for name in result.part_names)
    if themes and all(themes):
        return f"{' and '.join(themes)} ({response})"
    if indicator in (None, "mean", result.response):
        return response
    if (indicator := str(indicator)) in result.response.split(", "):
        return indicator
    if quantile := re.fullmatch(r"quantile_([\d.]+)", indicator):
        return f"{quantile[1]}% quantile of {response}"
    if kind_of(result, indicator) == "poverty" and indicator.endswith("]"):
        indicator, _, line = indicator[:-1].partition("[")
        response = f"{response} (line: {line})"
    return f"{_SUBJECTS.get(indicator, indicator + ' of')} {response}"
