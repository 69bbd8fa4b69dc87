"""What the columns of the user's tables are likely to be. The page shows each guess, to be changed."""

import re
from collections.abc import Iterable, Mapping

import pandas as pd

from smallarea.app.tables import Given, is_numeric
from smallarea.inputs.labels import spelling

# In order of preference. The first of each are the DHS's names, for women, households and men; then MICS's.
_NAMES = {
    "weights": r"[hm]?v005 (hh|wm|ch)weight (sampl\w*|final|person|hh)?_?(weights?|wgt|wt) w peso poids",
    "clusters": r"[hm]?v021 [hm]?v001 hh1 psu(_?id)? clust(er)?s?(_?id)? ea(_?id)? grappe conglomerado",
    "strata": r"[hm]?v022 [hm]?v023 strat(um|a|e)(_?id)? estrato",
    "area": r"s[hm]?dist(rict)? district\w* adm(in)?_?2\w* municip\w* county\w* commune area(_?id|_?code)? "
    r"domain [hm]?v024 hh7 adm(in)?_?1\w* province region state",
    "size": r"population pop people households persons count",
    "response": r"poor poverty stunted unemployed (eq_?)?income consumption expenditure welfare y",
}
_MOST_COVARIATES = 8
_MOST_CATEGORIES = 12


def guesses(tables: Mapping[str, Given]) -> dict[str, object]:
    """A value for the fields of the form, and the columns that can be `offered` as covariates."""
    frames = {role: given.frame for role, given in tables.items() if given.frame is not None}
    if "survey" not in frames:
        return {}
    survey = frames.pop("survey")
    found = {field: _named(field, survey.columns) for field in ("weights", "clusters", "strata")}
    free = [name for name in survey if name not in found.values()]
    shared = [name for name in free if frames and all(name in frame for frame in frames.values())]
    area = found["area"] = _named("area", shared) or _named("area", free) or next(iter(shared), "")
    numbers = [name for name in free if name != area and is_numeric(survey[name])]
    own = [name for name in numbers if not any(name in frame for frame in frames.values())]
    shares = [name for name in own if set(survey[name].dropna().unique()) == {0, 1}]
    found["response"] = _named("response", numbers) or next(iter(shares), "")
    population = frames.get("census", frames.get("covariates"))
    if population is None:
        return {**found, "size": "", "offered": [], "covariates": []}
    found["size"] = _named(
        "size", [name for name in population if "census" not in frames or name not in survey]
    )
    offered = [name for name in population if "census" not in frames or name in survey]
    offered = [name for name in offered if name not in found.values()]
    likely = [name for name in offered if _explains(population[name])]
    return {**found, "offered": offered, "covariates": likely if len(likely) <= _MOST_COVARIATES else []}


def area_column(given: Given, name: str, labels: pd.Index) -> str | None:
    """The column of another table that holds the survey's areas: that of the same name, or the best fit."""
    assert given.frame is not None
    wanted = set(map(spelling, labels.tolist()))
    overlap = {
        column: len(wanted.intersection(map(spelling, values.dropna().head(100_000).unique().tolist())))
        for column, values in given.frame.items()
        if values.dtype.kind != "f" or column == name
    }
    best = max(overlap, key=overlap.__getitem__, default=None)
    return (
        name
        if name in overlap and (overlap[name] or not overlap[best])
        else best
        if overlap.get(best)
        else None
    )


def _named(field: str, columns: Iterable[str]) -> str:
    names = list(columns)
    for pattern in _NAMES[field].split():
        for name in names:
            if re.fullmatch(pattern, name.strip().replace(" ", "_"), re.IGNORECASE):
                return name
    return ""


def _explains(values: pd.Series) -> bool:
    """Whether a column looks like a covariate, and not like a name or an identifier."""
    distinct = values.nunique()
    if values.isna().any() or distinct < 2:
        return False
    if not is_numeric(values):
        return bool(distinct <= min(_MOST_CATEGORIES, len(values) / 30))
    return values.dtype.kind == "f" or not (
        values.is_unique or re.search("(id|code)$", str(values.name).lower())
    )
