"""Whether the user's tables speak of the same areas, as the run will match them."""

from collections.abc import Hashable, Mapping

import pandas as pd

from smallarea.app.tables import Given
from smallarea.base.arrays import Ints
from smallarea.base.errors import nearest
from smallarea.base.notes import silenced
from smallarea.inputs.codebook import learn_codes, value_labels_known
from smallarea.inputs.key import Key, label_text, parts
from smallarea.inputs.labels import match, unmatched
from smallarea.inputs.names import spellings
from smallarea.inputs.second_table import spelled

_MOST_LABELS = 200
_SEARCHED_ROWS = 20_000


def fitting_columns(other: pd.DataFrame, ours: pd.Series) -> list[str]:
    """The column of another table that holds our labels: that of the same name, or those that fit best."""
    wanted, namesakes = spelled(ours), list(map(str, spellings(ours.name, other.columns)[:1]))
    if namesakes and not wanted.isdisjoint(spelled(other[namesakes[0]])):
        return namesakes
    other = other.head(_SEARCHED_ROWS)
    shared = {
        name: len(wanted & spelled(values))
        for name, values in other.items()
        if values.dtype.kind != "f" or not (values % 1).any()
    }
    most = max(shared.values(), default=0)
    best = [name for name, count in shared.items() if count == most > 0]
    distinct: dict[tuple[str, ...], str] = {}
    for name in best:
        distinct.setdefault(tuple(other[name].astype(str)), name)
    return list(distinct.values()) or namesakes


def area_in(other: pd.DataFrame, survey: pd.DataFrame, area: Hashable, chosen: str = "") -> Hashable:
    """The survey's `area` in another table, or None. The user may have `chosen` its last column."""
    *larger, own = parts(area)
    found = [chosen] if chosen in other else fitting_columns(other, survey[own])[:1]
    for name in larger:
        fitting = fitting_columns(other.drop(columns=found), survey[name])
        found = sorted(fitting, key=lambda column: other[column].nunique())[:1] + found
    return None if len(found) <= len(larger) else Key(*found) if larger else found[0]


def mismatches(tables: Mapping[str, Given], area: Hashable, shape_area: str) -> list[dict[str, object]]:
    """The survey's areas against each other table; and the areas to estimate against the boundaries."""
    frames = {role: given.frame for role, given in tables.items() if given.frame is not None}
    columns = {
        role: area_in(frame, frames["survey"], area, shape_area if role == "shapes" else "")
        for role, frame in frames.items()
        if role != "survey"
    } | {"survey": area}
    population = next((role for role in ("census", "covariates") if columns.get(role)), "survey")
    found: list[dict[str, object]] = []
    with silenced(), value_labels_known():
        for role, frame in frames.items():
            learn_codes(frame, parts(columns[role]))
        for role in ("covariates", "census", "shapes"):
            first = population if role == "shapes" else "survey"
            if columns.get(role):
                ours, theirs = (tables[own].labels(columns[own]) for own in (first, role))
                compared = _side_by_side(ours, theirs, match(ours, theirs, f"the {first}", f"the {role}"))
                found.append({"first": first, "role": role, "column": str(columns[role]), **compared})
            elif role in frames:
                found.append({"first": "survey", "role": role, "column": None})
    return found


def _side_by_side(ours: pd.Index, theirs: pd.Index, places: Ints) -> dict[str, object]:
    lost = list(map(label_text, ours[places < 0]))
    spare = list(map(label_text, theirs[unmatched(theirs, places)]))
    counts = {"matched": len(ours) - len(lost), "lost": len(lost), "spare": len(spare)}
    pairs, alone = [], []
    for label in lost[:_MOST_LABELS]:
        if not label.isdigit() and (near := nearest(label, spare[:5000])) is not None:
            spare.remove(near)
            pairs.append([label, near])
        else:
            alone.append(label)
    return {"pairs": pairs, "alone": [alone, spare[:_MOST_LABELS]], **counts}
