"""Several results side by side, with the precision that each gains on a reference."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from smallarea.base import notes
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.inputs.key import expanded
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents
from smallarea.results.summary import RELIABLE_CV, Section, Summary, figure
from smallarea.tools.kinds import check_comparable, estimate_alike
from smallarea.tools.matching import aligned
from smallarea.tools.reliability import check_cv_limit
from smallarea.tools.shown import Shown, bullets, figures_by, percent

_COLUMNS = ["estimate", "mse", "se", "cv", "lower", "upper"]
_TEXTS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("median_cv", "improved"), percent),
    **dict.fromkeys(("median_gain", "correlation"), partial(figure, digits=3)),
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Results side by side.

    Attributes:
        estimates: By area, with columns (result, quantity): `estimate, mse, se, cv, lower, upper`, and
            `gain`, the reference's MSE over this result's. A gain of 2 is worth a sample twice as large.
        precision: By result: its `areas`, how many are `reliable`, its `median_cv`; and against the
            reference, on the `common` areas, the `median_gain`, the share of areas `improved`, and the
            `correlation` of the estimates. Changes have no `cv`: in place of `reliable` and `median_cv`
            stand `established`, the number whose interval excludes zero, and `median_se`.
        reference: The name of the result that the others are measured against.
        cv_limit: The CV under which an estimate counts as reliable.
        notes: The warnings that were given.
    """

    estimates: pd.DataFrame
    precision: pd.DataFrame
    reference: str
    cv_limit: float
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The precision of each result, as text that also displays in a notebook."""
        own = {"interval excludes zero": "established", "median se": "median_se"}
        if "established" not in self.precision:
            own = {f"CV under {100 * self.cv_limit:g}%": "reliable", "median CV": "median_cv"}
        gains = {"median gain": "median_gain", "improved": "improved", "correlation": "correlation"}
        columns = {"areas": "areas", **own, **gains}
        rows = [
            [
                " ".join(map(str, row.Index)) if isinstance(row.Index, tuple) else str(row.Index),
                *(_TEXTS.get(name, figure)(getattr(row, name)) for name in columns.values()),
            ]
            for row in self.precision.itertuples()
        ]
        meaning = (
            f"The gain is the MSE of {self.reference} over a result's own, in the areas that both have. Each "
            "MSE is the result's own estimate, and holds only as far as its model does."
        )
        said = bullets("Notes", [meaning, *self.notes])
        return Summary(f"Comparison with {self.reference}", [Section("", rows, ["", *columns]), said])


def compare(
    results: Mapping[str, Result], *, reference: str | None = None, cv_limit: float = RELIABLE_CV
) -> Comparison:
    """Put results side by side, area by area, with the gain in precision.

    Args:
        results: The results by name, as in `{"direct": direct, "spatial": fit}`. Areas are matched by label;
            one that a result lacks is NaN there. Of several indicators, those that all have are compared.
        reference: The name of the result that gains are measured against. By default the first.
        cv_limit: The CV under which an estimate counts as reliable.

    Returns:
        A comparison, with the tables `estimates` (by area) and `precision` (by result).
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError('sa.compare takes two or more results by name, as in {"direct": d, "model": fit}.')
    reference = next(iter(results)) if reference is None else reference
    if not isinstance(reference, Hashable) or reference not in results:
        raise InputError(
            f"reference={reference!r} is not among "
            f"{listing(list(results))}.{did_you_mean(reference, results)}"
        )
    with notes.collected() as said:
        fits = _on_common_ground({name: contents(one, repr(name)) for name, one in results.items()})
        cv_limit, tables = check_cv_limit(cv_limit, fits[reference]), _aligned(fits)
    baseline = tables[reference]["mse"].where(tables[reference]["mse"] > 0)
    tables = {name: t.assign(gain=baseline / t["mse"].where(t["mse"] > 0)) for name, t in tables.items()}
    estimates = pd.concat(tables, axis=1, names=["result", None])
    if fits[reference].layout == "stacked":
        names = estimates.index.unique(0)
        parts = {name: _precision(estimates.loc[[name]], reference, cv_limit) for name in names}
        precision = pd.concat(parts, names=[names.name])
    else:
        precision = _precision(estimates, reference, cv_limit)
    return Comparison(expanded(estimates), precision, reference, cv_limit, tuple(said))


def _on_common_ground(fits: dict[str, Contents]) -> dict[str, Contents]:
    """The results cut down to one indicator where some have only one, with a word on how they differ."""
    single = next((fit for fit in fits.values() if fit.layout != "stacked"), None)
    if single is not None:
        fits = {name: _matching_part(name, fit, single) for name, fit in fits.items()}
    levels = {name: list(fit.estimates.index.names) for name, fit in fits.items()}
    if len(set(map(len, levels.values()))) > 1:
        layouts = "; ".join(f"{name!r} by {listing(own)}" for name, own in levels.items())
        raise InputError(f"The results are not indexed alike: {layouts}. Compare results for the same rows.")
    first, *others = fits.values()
    if single is not None and not all(estimate_alike(first, other) for other in others):
        which = ", ".join(f"{name} ({fit.indicator or fit.response})" for name, fit in fits.items())
        notes.warn(f"The results seem to estimate different indicators: {which}.")
    check_comparable({repr(name): fit for name, fit in fits.items()})
    if len({fit.level for fit in fits.values()}) > 1:
        notes.warn("The intervals of these results have different levels.")
    if lacking := [name for name, fit in fits.items() if fit.mse_method is None]:
        notes.warn(f"There is no MSE in {listing(lacking)}, and so no gain in precision.")
    return fits


def _matching_part(name: str, fit: Contents, single: Contents) -> Contents:
    if fit.layout != "stacked":
        return fit
    for wanted in (single.indicator, single.response):
        if wanted is not None and wanted in fit.part_names:
            return fit.part(wanted)
    raise InputError(
        f"{name!r} has {listing(fit.part_names)}, and another result has only "
        f"{single.indicator or single.response!r}. Choose one, as in result[{fit.part_names[0]!r}]."
    )


def _aligned(fits: dict[str, Contents]) -> dict[str, pd.DataFrame]:
    """The tables with the same rows; of several indicators, those that all have."""
    first = next(iter(fits.values()))
    columns = [name for name in _COLUMNS if name != "cv" or not first.is_change]
    tables = {name: fit.estimates[columns] for name, fit in fits.items()}
    tables = aligned(tables, report=not first.part_names)
    if not first.part_names:
        return tables
    index = next(iter(tables.values())).index
    shared = [part for part in first.part_names if all(part in fit.part_names for fit in fits.values())]
    if not shared:
        raise InputError("The results have no indicator or response that all of them estimate.")
    if others := [part for part in index.unique(0) if part not in shared]:
        notes.warn(f"Not every result has {listing(others)}, which the comparison leaves out.")
    rows = np.concatenate([np.flatnonzero(index.get_level_values(0) == part) for part in shared])
    return {name: table.iloc[rows] for name, table in tables.items()}


def _own_precision(table: pd.DataFrame, cv_limit: float) -> dict[str, float]:
    """A table of changes has no CV."""
    if "cv" in table:
        return {"reliable": int((table["cv"] < cv_limit).sum()), "median_cv": table["cv"].dropna().median()}
    established = (table["lower"] > 0) | (table["upper"] < 0)
    return {"established": int(established.sum()), "median_se": table["se"].dropna().median()}


def _precision(estimates: pd.DataFrame, reference: str, cv_limit: float) -> pd.DataFrame:
    rows = {}
    for name in estimates.columns.unique(0):
        own, other = estimates[name], estimates[reference]["estimate"]
        common, gain = own["estimate"].notna() & other.notna(), own["gain"].dropna()
        varies = min(own["estimate"][common].nunique(), other[common].nunique()) > 1
        rows[name] = {
            "areas": int(own["estimate"].count()),
            **_own_precision(own, cv_limit),
            "common": int(common.sum()),
            "median_gain": gain.median(),
            "improved": np.nan if name == reference else (gain > 1).mean(),
            "correlation": own["estimate"].corr(other) if varies else np.nan,
        }
    return figures_by(rows, "result")
