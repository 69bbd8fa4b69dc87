"""Where the direct estimates come from: a plain table, a result of `direct`, or such a result's file."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import warn
from smallarea.base.types import Table
from smallarea.inputs.formulas.parse import ModelFormula, plain_column
from smallarea.inputs.indicators import kind_named
from smallarea.inputs.key import parts
from smallarea.inputs.names import spellings, stored_name
from smallarea.inputs.responses import yes_or_no
from smallarea.inputs.tables import ROW_NAMES, ReadFile, load_table
from smallarea.results.contents import Contents, History
from smallarea.results.pairs import paired_covariances
from smallarea.results.result import Result, contents

_STACKED_BY = ("indicator", "category", "response")
_STORED_COLUMNS = {"estimate", "mse", "model_variance"}
# What the model's table takes over from a direct result. The rest would only shadow the user's covariates.
_TAKEN = ("estimate", "mse", "se", "model_variance", "n", "n_eff", "deff", "df", "size")
_NO_GROUPINGS = pd.DataFrame()


@dataclass(frozen=True, eq=False)
class Source:
    """A table of direct estimates with its area column. It is `designed` if `direct` or its like made it.

    The frame then has the response, `mse`, `model_variance` (the variance to use: repaired where all
    responses are equal, NaN where there is none), `n`, `n_eff`, `deff` and, if known, `df` and `size`.
    """

    frame: pd.DataFrame
    area: Hashable
    designed: bool = False
    bounds: tuple[float, float] = (-math.inf, math.inf)
    indicator: str | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    groupings: pd.DataFrame = field(default_factory=lambda: _NO_GROUPINGS)  # survey columns constant by area
    notes: tuple[str, ...] = ()


def direct_source(data: Table, formula: ModelFormula, area: Hashable | None, time: Hashable | None) -> Source:
    """The `data` of an area-level model as a table whose response column has the formula's name."""
    if isinstance(data, Result):
        return _from_result(contents(data), formula, area, time)
    frame = load_table(
        data,
        "data",
        labels=_own_labels if area is None else [area],
        columns=[time, *formula.response_columns],
    )
    area = _own_area(frame) if area is None else area
    if not all(name in frame.columns for name in _STORED_COLUMNS):
        return Source(frame, area)
    name = _response_name(formula)
    frame, indicator = stored_rows(frame, name, [area, time])
    bounds = (0.0, 1.0) if _holds_shares(frame) else Source.bounds
    frame = _sampled_only(frame).drop(
        columns=["cv", "lower", "upper", "in_sample", "reliable"], errors="ignore"
    )
    is_column = name in frame.columns and name != indicator
    if is_column and not frame[name].where(frame["estimate"].notna()).equals(frame["estimate"]):
        # Another column, such as the total: the stored variances are not its own.
        plain = Source(frame, area)
        return replace(plain, indicator=name, kinds={name: name}) if name == "total" else plain
    if not is_column:
        _check_stored_name(frame, name, indicator, [area, time])
    is_category = indicator in _recorded(frame, "category", [area, time])
    kinds = {} if indicator is None else {indicator: "category" if is_category else kind_named(indicator)}
    return Source(frame.assign(**{name: frame["estimate"]}), area, True, bounds, indicator, kinds)


def read_once(data: Table, area: Hashable | None) -> tuple[Result | ReadFile, Hashable]:
    """A result or a path as `data` for a model, in a form that needs no second reading; and its area."""
    if isinstance(data, Result):
        return data, area or contents(data).area_labels.name
    file = data if isinstance(data, ReadFile) else ReadFile.of(data, [area] if area else _own_labels)
    return file, area or _own_area(file.frame)


def sampling_correlations(direct: Contents, names: Sequence[str], areas: pd.Index) -> Floats:
    """The correlations (areas, T, T) between the sampling errors of T parts of one direct result.

    They are 0 where one of the two has no variance, or the result lacks the area.
    """
    errors = direct.require_errors("sa.multivariate_fay_herriot without covariance=")
    index, mse = direct.estimates.index, direct.estimates["mse"].to_numpy()
    chosen = [_chosen(name, direct.part_names, direct.response) for name in names]
    rows = [index.get_indexer(pd.MultiIndex.from_product([[name], areas])) for name in chosen]
    correlations = np.tile(np.eye(len(names)), (len(areas), 1, 1))
    for r, s in combinations(range(len(names)), 2):
        both = (rows[r] >= 0) & (rows[s] >= 0) & (mse[rows[r]] > 0) & (mse[rows[s]] > 0)
        first, second = rows[r][both], rows[s][both]
        found = paired_covariances(errors, len(index), first, second) / np.sqrt(mse[first] * mse[second])
        correlations[both, r, s] = correlations[both, s, r] = found
    return correlations


def stored_rows(frame: pd.DataFrame, name: str, keys: Sequence[Hashable]) -> tuple[pd.DataFrame, str | None]:
    """The rows of a stored result that the response `name` stands for, and their indicator if it is there."""
    found = {column: _recorded(frame, column, keys) for column in _STACKED_BY}
    indicator, response = (
        found[key][0] if len(found[key]) == 1 else None for key in ("indicator", "response")
    )
    for column, names in found.items():
        if len(names) > 1:
            chosen = _chosen(name, names, response)
            return frame[frame[column].astype(str) == chosen], indicator or (
                None if column == "response" else chosen
            )
    return frame, indicator


def _recorded(frame: pd.DataFrame, column: str, keys: Sequence[Hashable]) -> list[str]:
    """The names in a column that says what was estimated, and is not a covariate of that name."""
    columns = list(frame.columns)
    if column not in columns or column in parts(*keys):
        return []
    if column == "category":  # Categories may be numbers, but they stand before the estimates.
        is_label = "estimate" in columns[columns.index(column) :]
        return [str(value) for value in frame[column].unique()] if is_label else []
    return [value for value in frame[column].unique() if isinstance(value, str)]


def _check_stored_name(frame: pd.DataFrame, name: str, indicator: str | None, keys: list[Hashable]) -> None:
    responses = _recorded(frame, "response", keys)
    if len(responses) == 1:
        if name not in _recorded(frame, "category", keys) and _yes_among(name, responses) is None:
            _require_estimated(name, responses[0], indicator)
    elif name != indicator:
        held = "do not say what they estimate" if indicator is None else f"are of the indicator {indicator!r}"
        warn(
            f"The direct estimates {held}, and are taken for {name!r}. Write 'estimate' to the left of '~' "
            "to confirm that."
        )


def _require_estimated(name: str, response: str, indicator: str | None) -> None:
    known = list(dict.fromkeys(filter(None, [response, indicator, "estimate"])))
    if stored_name(name, known, "the direct estimates") is None:
        what = repr(response) if indicator in (None, "mean") else f"the {indicator} of {response!r}"
        raise InputError(
            f"The formula's response is {name!r}, but data estimates {what}."
            f"{did_you_mean(name, known)} Write one of {listing(known)} to the left of '~'."
        )


def _holds_shares(table: pd.DataFrame) -> bool:
    """A stored result shows shares by their intervals, which lie in [0, 1] and are not symmetric."""
    ends = table.reindex(columns=["lower", "estimate", "upper"]).apply(pd.to_numeric, errors="coerce")
    lower, estimate, upper = ends.dropna().to_numpy(dtype=float).T
    skewed = abs(lower + upper - 2 * estimate) > 1e-3 * (upper - lower)
    return bool(skewed.any() and lower.min() >= 0 and upper.max() <= 1)


def _sampled_only(table: pd.DataFrame) -> pd.DataFrame:
    """Unsampled areas hold a regression's predictions, which a second model must not take for data."""
    if "in_sample" not in table:
        return table
    unsampled = table["in_sample"].isin([False])
    names = [name for name in ("estimate", "mse", "se", "model_variance") if name in table]
    return table.assign(**{name: table[name].mask(unsampled) for name in names})


def _own_labels(names: Sequence[Hashable]) -> Sequence[Hashable]:
    """The area column of a stored result, in a list; none for another table."""
    if not set(names[1:]) >= _STORED_COLUMNS:
        return []
    before = names[: names.index("estimate")]
    own = [name for name in before if name not in (*_STACKED_BY, *ROW_NAMES)] or before[-1:]
    return own[:1] if len(own) <= 2 else []  # more than an area and a period: the columns have been moved


def _own_area(frame: pd.DataFrame) -> Hashable:
    if not (own := _own_labels(list(frame.columns))):
        raise InputError(
            f"area= is missing: name the column that holds the areas. The columns are "
            f"{listing(list(frame.columns), most=20)}."
        )
    return own[0]


def _from_result(
    result: Contents, formula: ModelFormula, area: Hashable | None, time: Hashable | None
) -> Source:
    name = _response_name(formula)
    if result.layout == "stacked":
        names = result.part_names
        result = result.part(names[0] if len(names) == 1 else _chosen(name, names, result.response))
    table = result.estimates
    if "model_variance" not in table and not result.description.model_based and result.history == History():
        table = table.assign(model_variance=table["mse"])
    if "model_variance" not in table:
        raise InputError(
            f"data is a result ({result.title}) whose estimates are not design-based. Give a result of "
            "sa.direct, sa.greg or sa.nested_error(method='survey_regression'), or a table."
        )
    if result.layout == "none":
        raise InputError("data is an estimate for the whole population. Make it with area=.")
    if result.mse_method is None:
        raise InputError("data has no variances. Make it again without mse=None.")
    _require_estimated(name, result.response, result.indicator)
    first, *period = table.index.names
    if clashing := [label for label in (first, *period) if label in _TAKEN and label in table]:
        raise InputError(f"The column {clashing[0]!r} has the name of a column of the estimates. Rename it.")
    if period and time != period[0]:
        raise InputError(
            f"data has a row for each {first!r} and {period[0]!r}. Give time=sa.AR1({period[0]!r})."
        )
    table = _sampled_only(table)
    frame = table[[column for column in _TAKEN if column in table]].assign(**{name: table["estimate"]})
    frame = frame.rename_axis([first if area is None else area, *period]).reset_index()
    groupings = pd.DataFrame() if result.area_table is None else result.area_table.reset_index(drop=True)
    return Source(
        frame, frame.columns[0], True, result.bounds, result.indicator, result.kinds, groupings, result.notes
    )


def _response_name(formula: ModelFormula) -> str:
    name = plain_column(formula.response or "")
    if name is None:
        raise InputError(
            f"The response {formula.response_name} is not what the direct estimates and their variances "
            "belong to. Name the response alone, and give transform= for another scale."
        )
    return name


def _chosen(name: str, held: list[str], response: str | None) -> str:
    """The part that a formula's response names. A response of yes and no stands for its share of yes."""
    if (own := stored_name(name, held, "the direct estimates")) is not None:
        return str(own)
    if (yes := _yes_among(None if spellings(name, [response, "estimate"]) else name, held)) is not None:
        return yes
    written = held[0] if held[0].isidentifier() else f"`{held[0]}`"
    raise InputError(
        f"data holds several indicators, responses or categories: {listing(held, most=20)}. Write the "
        f"one to model to the left of '~', as in \"{written} ~ x\"."
    )


def _yes_among(name: str | None, held: list[str]) -> str | None:
    """The part for yes, if the parts are yes and no; with a `name`, among those written `name=...`."""
    prefix = "" if name is None else f"{name}="
    own = [part for part in held if part.startswith(prefix)]
    answers = yes_or_no(pd.Series([part.removeprefix(prefix) for part in own], dtype=object))
    return own[int(answers.argmax())] if answers is not None and answers.any() else None
