"""The data of a multilevel model as one table: from units, a survey or direct estimates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import KeptRows, Rows, column, numbers
from smallarea.inputs.formulas.parse import plain_column
from smallarea.inputs.geography.graph import as_graph
from smallarea.inputs.key import expanded, parts
from smallarea.inputs.labels import (
    appended,
    by_area,
    label_codes,
    match,
    match_all,
    note_without_area,
    require_unique,
    row_labels,
    unmatched,
)
from smallarea.inputs.names import as_named
from smallarea.inputs.population.incomplete import complete_rows
from smallarea.inputs.second_table import load_second
from smallarea.inputs.tables import load_table
from smallarea.models.direct.design import Survey
from smallarea.models.direct.sample import Records, records_of
from smallarea.models.direct.source import direct_source
from smallarea.models.multilevel.groups import distinct_rows
from smallarea.models.multilevel.settings import SIZES, Settings
from smallarea.results.result import Result, contents

DATA = "the data"
_FROM_DIRECT = {"gaussian": ("variance", "model_variance"), "beta": ("effective_size", "n_eff")}


@dataclass(frozen=True, eq=False)
class Sample:
    """The `table` that the `settings` read. Its arguments name columns of it, whatever was given."""

    settings: Settings
    table: pd.DataFrame
    rows: Rows


def read_sample(settings: Settings) -> Sample:
    data, area = settings.given["data"], settings.keys[0]
    design: Sequence[Hashable] = ()
    if isinstance(data, Survey):
        records = records_of(data, settings.groups)
        if np.ptp(records.weights) > 1e-9 * records.weights.max():
            warn(
                "sa.multilevel does not use the survey's weights, which differ between rows. Put what they "
                "depend on in the model, fit it to a result of sa.direct, or use sa.estimate."
            )
        _note_clusters(records, settings)
        data, design = records.table, records.design_columns
    elif isinstance(data, Result):
        design = list(contents(data).estimates.columns)
        data, settings = _direct(data, settings)
    named = [settings.given[name] for name in (*SIZES, "size")]
    table = load_table(
        data,
        "data",
        labels=settings.groups,
        columns=[*settings.formula.response_columns, *named],
    )
    if not len(table):
        raise InputError("The data have no rows.")
    kept = (codes := label_codes(table, area, DATA, missing=True)[0]) >= 0
    note_without_area(codes, area, Rows(DATA), "Such rows are left out.")
    table, settings = _with_series(table if kept.all() else table[kept], settings)
    if settings.given["covariates"] is not None:
        table = _with_covariates(table, settings)
    table = as_named(table, settings.covariates, DATA)
    settings = replace(
        settings, formula=settings.formula.over(table.columns, [*settings.groups, *named, *design])
    )
    needed = [*settings.covariates, *parts(*settings.groups)]
    complete = complete_rows(table, needed, area, Rows(DATA), settings.given["on_missing"])
    table = _with_areas_of_graph(table if complete.all() else table[complete], settings)
    if not complete.all() and len(complete) == kept.sum():
        kept[kept] = complete
    cells = _cells(table, settings.keys)
    rows = (
        Rows(DATA, cells)
        if cells is not None
        else KeptRows(DATA, kept=kept)
        if kept.sum() == len(table)
        else Rows(DATA)
    )
    return Sample(settings, table, rows)


def _note_clusters(records: Records, settings: Settings) -> None:
    """Report a survey whose clusters no term stands for."""
    if records.cluster is None or len(np.unique(records.cluster)) == len(records.cluster):
        return
    for bar in settings.bars:
        names = [
            column(records.table, name, DATA, "a grouping of the formula") for name in parts(*bar.groups)
        ]
        levels = [pd.factorize(values)[0] for values in names]
        if bar.slope is None and len(distinct_rows(levels)[1]) == len(
            distinct_rows([*levels, records.cluster])[1]
        ):
            return
    warn(
        "The survey is clustered, but no term of the formula is for its clusters, so the intervals may be "
        "much "
        "too short. Add (1|cluster), with the name of that column; or (1|stratum:cluster) if its labels "
        "recur."
    )


def _cells(table: pd.DataFrame, keys: tuple[Hashable, ...]) -> pd.Index | None:
    """The label of each row, if the rows are areas."""
    labels = row_labels(table, keys, DATA)
    return labels if labels.is_unique else None


def _direct(result: Result, settings: Settings) -> tuple[pd.DataFrame, Settings]:
    """The table of a direct result, and settings that take the variances or effective sizes from it."""
    held, name = contents(result), plain_column(settings.formula.response or "")
    if settings.family == "multinomial":
        if set(held.kinds.values()) != {"category"} or not held.has_areas:
            raise InputError(
                "A multinomial model needs the shares of categories by area: sa.direct('C(y)', ..., area=)."
            )
        if name != held.response:
            raise InputError(f"The formula's response is {name!r}, but data estimates {held.response!r}.")
        table, cells = held.estimates, list(range(1, held.estimates.index.nlevels))
        # One size for all of an area's categories: the harmonic mean of theirs, by share.
        inverse = (
            (table["estimate"] / table["n_eff"].fillna(table["n"])).groupby(level=cells).transform("sum")
        )
        frame = (table["estimate"] / inverse).rename("effective count").rename_axis([name, *settings.keys])
        return expanded(frame.reset_index()), _sized(settings, "trials", "effective count")
    if settings.family not in _FROM_DIRECT:
        raise InputError(
            f"Direct estimates suit the families {listing([*_FROM_DIRECT, 'multinomial'])}. For "
            f"{settings.family!r}, give the survey's rows or counts."
        )
    source = direct_source(result, settings.formula, settings.keys[0], (*settings.keys, None)[1])
    for note in source.notes:
        warn(note)
    extra = source.groupings.drop(columns=[*source.frame.columns, *parts(*settings.keys)], errors="ignore")
    frame = expanded(pd.concat([source.frame, extra], axis=1))
    if settings.family == "beta":  # An area whose responses are all equal has no design effect of its own.
        frame["n_eff"] = frame["n_eff"].fillna(frame["n"] / max(float(frame["deff"].median()), 1.0))
    return frame, _sized(settings, *_FROM_DIRECT[settings.family])


def _sized(settings: Settings, argument: str, name: str) -> Settings:
    if settings.sizing is not None:
        return settings
    return replace(settings, sizing=argument, given={**settings.given, argument: name})


def _with_series(table: pd.DataFrame, settings: Settings) -> tuple[pd.DataFrame, Settings]:
    """Turn arguments that are a Series by area into columns. An area's rows share its size equally."""
    for name in (*SIZES, "size"):
        if isinstance(values := settings.given[name], Hashable):
            continue
        if name == "size" and settings.given["census"] is not None:
            raise InputError(
                "With census=, size= names its column that says how many units a row stands for."
            )
        by_period = isinstance(values, pd.Series) and values.index.nlevels > len(parts(settings.keys[0]))
        codes, labels = _distinct(table, settings.keys[: 1 + by_period])
        cells = _distinct(table, settings.keys)[0]
        if name != "size" and cells.max() + 1 < len(cells):
            raise InputError(f"An area has several rows, so {name}= must be a column, not one value by area.")
        own = by_area(values, labels, None, name)
        own = numbers(
            own, f"{name}=", Rows("the areas", labels), missing=True, margin=name in ("variance", "se")
        )
        table = table.assign(**{f"{name}=": own[codes] / np.bincount(cells)[cells]})
        settings = replace(settings, given={**settings.given, name: f"{name}="})
    return table, settings


def _distinct(table: pd.DataFrame, keys: tuple[Hashable, ...]) -> tuple[Ints, pd.Index]:
    labels = row_labels(table, keys, DATA)
    distinct = labels.unique()
    return distinct.get_indexer(labels), distinct


def _with_covariates(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Join the second table, by area or by area and period. What only it has is to be predicted."""
    source, given = "the covariates", settings.given
    lacking = [name for name in settings.covariates if name not in table.columns]
    second = load_second(given["covariates"], "covariates", settings.keys[0], table, columns=lacking)
    keys = tuple(key for j, key in enumerate(settings.keys) if not j or key in second.columns)
    theirs = row_labels(second, keys, source)
    require_unique(theirs, source)
    codes, labels = _distinct(table, keys)
    found = match_all(labels, theirs, DATA, source)
    own = [
        *settings.formula.response_columns,
        *parts(*settings.keys),
        *(given[name] for name in SIZES if given[name] in table.columns),
    ]
    names = [name for name in second.columns if name not in own]
    taken = {name: second[name].array.take(found[codes]) for name in names}
    if not isinstance(given["data"], Result):  # whose columns would only shadow the user's
        both = [name for name in taken if name in table.columns]
        used = [name for name in both if name in (*settings.covariates, *parts(*settings.groups))]
        if differing := [name for name in used if list(table[name]) != list(taken[name])]:
            warn(
                f"The data and the covariates differ in {listing(differing)}. The data's rows keep their own "
                "values."
            )
        taken = {name: values for name, values in taken.items() if name not in both}
    joined = table.assign(**taken)
    if not len(rest := unmatched(theirs, found)):
        return joined
    added = second[names].iloc[rest].set_axis(appended(labels, theirs[rest])[len(labels) :])
    added = expanded(added.rename_axis(list(keys)).reset_index())
    for period in settings.keys[len(keys) :]:
        added = added.merge(column(table, period, DATA).drop_duplicates().to_frame(), how="cross")
    return pd.concat([joined, added], ignore_index=True)


def _with_areas_of_graph(table: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Where a prediction needs nothing but the area, those that only a graph has are predicted too."""
    area = settings.keys[0]
    graphs = [bar.space.graph for bar in settings.bars if bar.space and bar.outer == (area,)]
    needs = settings.covariates or settings.given["size"] or set(settings.groups) - set(settings.keys)
    if not graphs or needs or settings.given["census"] is not None:
        return table
    labels, areas = label_codes(table, area, DATA)[1], as_graph(graphs[0]).areas
    found = match(labels, areas, DATA, "the graph")
    if (found < 0).any() or len(labels) == len(areas):
        return table
    added = expanded(appended(labels, areas[unmatched(areas, found)])[len(labels) :].to_frame(index=False))
    for period in settings.keys[1:]:
        added = added.merge(column(table, period, DATA).drop_duplicates().to_frame(), how="cross")
    return pd.concat([table, added], ignore_index=True)
