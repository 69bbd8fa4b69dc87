"""What the columns of the user's tables are likely to be. The page shows each guess, to be changed."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, product

import pandas as pd

from smallarea.app.areas import fitting_columns
from smallarea.app.tables import Given, is_numeric

_LARGER = r"[hm]?v024 hh7 adm(in)?_?1\w* prov(ince)? region state"
# In order of preference. The first of each are the DHS's names, for women, households and men; then MICS's.
_NAMES = {
    "weights": r"[hm]?v005 (hh|wm|ch)weight (sampl\w*|final|person|per|hh|pop)?_?(weights?|wgt|wt) "
    r"p?wgtp p?w pweight \w*llcp\w*wt \w*wt_llcp [dr]b0[59]0 peso poids pond\w* fexp factor",
    "clusters": r"[hm]?v021 [hm]?v001 hh1 psu(_?id)? clust(er)?s?(_?id)? ea(_?id)? grappe conglomerado",
    "strata": r"[hm]?v022 [hm]?v023 strat(um|a|e)(_?id)? estrato",
    "area": r"s[hm]?dist(rict)? district\w* adm(in)?_?2\w* municip\w* county\w* commune area(_?id|_?code)? "
    r"dom(ain)? " + _LARGER,
    "within": _LARGER,
    "size": r"population pop(_?\d+)? people households persons count n_?d? tot(al)?",
    "response": r"poor poverty stunted unemployed (eq_?)?income consumption expenditure welfare y",
}
_MOST_COVARIATES = 8
_MOST_CATEGORIES = 12
_MOST_SHARES = 4  # among more columns of 0 and 1, the first is no guess at the response


def guesses(tables: Mapping[str, Given]) -> dict[str, object]:
    """A value for the fields of the form, and the columns that can be `offered` as covariates."""
    frames = {role: given.frame for role, given in tables.items() if given.frame is not None}
    if "survey" not in frames:
        return {}
    survey = frames.pop("survey")
    found = {field: _named(field, survey.columns) for field in ("weights", "clusters", "strata")}
    free = [name for name in survey if name not in found.values()]
    shared = [name for name in free if frames and all(name in frame for frame in frames.values())]
    named = list(_all_named("area", free))
    held = (name for name in named if all(fitting_columns(frame, survey[name]) for frame in frames.values()))
    area = found["area"] = next(chain(held, named, shared), "")
    numbers = [name for name in free if name != area and is_numeric(survey[name])]
    own = [name for name in numbers if not any(name in frame for frame in frames.values())]
    shares = [name for name in own if set(survey[name].dropna().unique()) == {0, 1}]
    found["response"] = _named("response", numbers) or (shares[0] if 0 < len(shares) <= _MOST_SHARES else "")
    population = frames.get("census", frames.get("covariates"))
    if population is None:
        return {**found, "size": "", "offered": [], "covariates": [], "categories": []}
    areas = fitting_columns(population, survey[area])[:1] if area else []
    columns = [name for name in population if name not in areas]
    offered = [name for name in columns if "census" not in frames or name in survey]
    if "census" in frames:
        found["size"] = _cell_size(population, [*areas, *offered])
    else:
        found["size"] = _named("size", columns)
    offered = [name for name in offered if name not in found.values()]
    likely = [name for name in offered if _explains(population[name])]
    return {
        **found,
        "offered": offered,
        "covariates": likely if len(likely) <= _MOST_COVARIATES else [],
        "categories": [name for name in likely if _are_counts_in_words(population[name])],
    }


def larger_area(survey: pd.DataFrame, area: str) -> str:
    """A sentence on an area's label that recurs in several provinces, say, and so may name several places."""
    larger = _named("within", [name for name in survey if name != area])
    if not larger or survey[area].nunique() <= 1:
        return ""
    spread = survey.groupby(area, observed=True)[larger].nunique()
    if spread.max() < 2 or len(spread) == survey[larger].nunique():
        return ""
    return (
        f"The area “{spread.idxmax()}” occurs in {spread.max()} values of “{larger}”. If these are different "
        "places, choose that column in “Within”."
    )


def _cell_size(census: pd.DataFrame, shared: list[str]) -> str:
    """The column that counts a cell's units: by its name, or as the only one that is left."""
    own = [name for name in census if name not in shared and is_numeric(census[name])]
    are_cells = bool(shared) and all(census[name].dtype.kind != "f" for name in shared)
    if are_cells and len(own) == 1 and _explains(census[own[0]]) and not census.duplicated(shared).any():
        return str(own[0])
    return _named("size", own)


def _are_counts_in_words(values: pd.Series) -> bool:
    """Categories such as 0, 1, 2 and 3+, which a formula must be told are not numbers."""
    return not is_numeric(values) and any(re.search("[0-9]", str(value)) for value in values.unique())


def _named(field: str, columns: Iterable[str]) -> str:
    return next(_all_named(field, columns), "")


def _all_named(field: str, columns: Iterable[str]) -> Iterator[str]:
    for pattern, name in product(_NAMES[field].split(), columns):
        if re.fullmatch(pattern, name.strip().replace(" ", "_"), re.IGNORECASE):
            yield name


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
