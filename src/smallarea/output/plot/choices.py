"""The arguments that several plots share: the results, the period and the areas."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from smallarea.base.errors import InputError
from smallarea.base.types import Label
from smallarea.inputs.key import Key, flat_index
from smallarea.inputs.labels import match_all
from smallarea.output.columns import Words, subject, with_label
from smallarea.output.views import at_period, name_of, short_name, single
from smallarea.results.contents import Contents
from smallarea.results.result import Result

Fits = Result | Sequence[Result] | Mapping[str, Result]


def several(fits: Fits, purpose: str) -> dict[str, Contents]:
    """One result, a list of them or a dict by name, as a dict by name. A lone result has no name."""
    if isinstance(fits, Mapping):
        results = {str(name): single(fit, f"fits[{name!r}]") for name, fit in fits.items()}
    elif isinstance(fits, list | tuple):
        listed = [single(fit, "Each of fits") for fit in fits]
        names = [result.title for result in listed]
        distinct = len(set(names)) == len(names)
        results = {names[k] if distinct else f"{k + 1}. {names[k]}": r for k, r in enumerate(listed)}
    else:
        results = {"": single(fits)}
    if not results:
        raise InputError(f"{purpose} was given no result.")
    for result in results.values():
        result.require_areas(purpose)
    return results


def cross_sections(results: Sequence[Contents], time: Label, label: Words) -> tuple[list[pd.DataFrame], str]:
    """Each result's table by area, panels all at one period; and the name of what they hold."""
    if time is not None and all(result.layout != "panel" for result in results):
        raise InputError("time= chooses a period of a panel, and this result has no periods. Leave it out.")
    tables = []
    for result in results:
        table, period = at_period(result, time)
        tables.append(table)
        time = time if period is None else period
    names = {short_name(subject(*with_label(result, label)), 48) for result in results}
    name = names.pop() if len(names) == 1 else "Estimate"
    return tables, name if time is None else f"{name}, {name_of(time)}"


def chosen_areas(areas: object, labels: pd.Index) -> pd.Index:
    """The labels that `areas=` names: one, or several."""
    is_key = isinstance(areas, tuple) and isinstance(labels.name, Key) and areas in labels
    given = list(areas) if isinstance(areas, Iterable) and not (is_key or isinstance(areas, str)) else [areas]
    if not given:
        raise InputError("areas= is empty. Name some areas, or leave it out.")
    return labels[match_all(flat_index(given).unique(), labels, "areas=", "the result")]
