"""One indicator or response of a report, with what the user gave to set beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.types import ByArea, Label
from smallarea.inputs import key
from smallarea.inputs.labels import by_area
from smallarea.inputs.options import number
from smallarea.output.columns import Words, subject
from smallarea.output.views import Notation, name_of, notation_of, parts, with_direct
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents
from smallarea.tools.probabilities import exceedance


@dataclass(frozen=True)
class Topic:
    """`result` holds one quantity. Its estimates may have the columns `truth` and `exceedance` as well."""

    result: Contents
    name: str
    heading: str  # empty when the report has one topic
    notation: Notation
    threshold: float | None

    @property
    def table(self) -> pd.DataFrame:
        """The estimates."""
        return self.result.estimates

    @property
    def has_cv(self) -> bool:
        """Whether the estimates are judged by their CV."""
        return self.result.mse_method is not None and not self.result.is_change


def topics(
    result: Contents, direct: object, truth: ByArea, threshold: object, names: ByArea, label: Words
) -> list[Topic]:
    """The topics of a result. The other arguments are those of `report`."""
    found = []
    several, held = len(result.part_names) > 1, result.part_names
    for argument, given in (("truth", truth), ("threshold", threshold)):
        if several and given is not None and not (_keys(given) and set(_keys(given)) <= set(held)):
            raise InputError(
                f"This result holds {listing(held)}, so {argument}= must be a dict with such keys."
            )
    for part, own_direct in zip(parts(result), _directs(result, direct), strict=True):
        own_truth, own_threshold = (_of_part(given, part, result) for given in (truth, threshold))
        table = with_direct(part, own_direct).estimates
        if part.is_change:
            table = table.assign(cv=np.nan, direct_variance=np.nan)
        if own_truth is not None:
            table = table.assign(truth=_truth(own_truth, part))
        if own_threshold is not None:
            own_threshold = number(own_threshold, "threshold")
            table = table.assign(exceedance=exceedance(Result(part), own_threshold).to_numpy())
        if names is not None:
            table = _renamed(table, part, names)
        name = subject(part, label)
        if several and part.indicator == "mean" and name == subject(part):
            name = f"mean {name}"
        shown = replace(part, estimates=table)
        found.append(Topic(shown, name, name * several, notation_of(part), own_threshold))
    return found


def _directs(result: Contents, direct: object) -> list[object]:
    """`direct` for each part that it estimates too, and None for the others."""
    if direct is None or len(result.part_names) < 2:
        return [direct] * len(parts(result))
    given = contents(direct, "direct")
    theirs = given.part_names or [given.indicator or given.response]
    if not set(theirs) & set(result.part_names):
        raise InputError(
            f"The fit holds {listing(result.part_names)}, and direct= none of these but {listing(theirs)}."
        )
    return [direct if name in theirs else None for name in result.part_names]


def _keys(given: ByArea) -> list[Label]:
    if isinstance(given, pd.Series):
        return list(given.index.unique(0))
    return list(given) if isinstance(given, Mapping | pd.DataFrame) else []


def _of_part(given: ByArea, part: Contents, whole: Contents) -> ByArea:
    if whole.layout == "stacked" and part.indicator in _keys(given):
        return given[part.indicator]
    return None if len(whole.part_names) > 1 else given


def _truth(truth: ByArea, part: Contents) -> Floats:
    index = part.estimates.index
    values = pd.Series(truth, index=index) if part.layout == "none" and np.ndim(truth) == 0 else None
    values = by_area(truth, index, part.area_table, "truth") if values is None else values
    if values.dtype.kind not in "iuf" or np.isinf(values).any():
        raise InputError("truth= must hold finite numbers, and NaN where the true value is not known.")
    if not (values.notna() & part.estimates["estimate"].notna()).any():
        raise InputError("truth= has no value for any area that has an estimate.")
    return values.to_numpy(float, na_value=np.nan)


def _renamed(table: pd.DataFrame, part: Contents, names: ByArea) -> pd.DataFrame:
    """Each area as `name (code)`: names alone need not be distinct."""
    areas = part.area_labels
    first = ~areas.duplicated()
    given = by_area(names, areas[first], None if part.area_table is None else part.area_table[first], "names")
    shown = [name_of(area) if pd.isna(name) else f"{name} ({name_of(area)})" for area, name in given.items()]
    own = pd.Index(shown, name=name_of(tuple(key.parts(areas.name))))[pd.factorize(areas)[0]]
    periods = [table.index.get_level_values(1)] if table.index.nlevels > 1 else []
    return table.set_axis(pd.MultiIndex.from_arrays([own, *periods]) if periods else own)
