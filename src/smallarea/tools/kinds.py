"""What kind of indicator a result estimates, and whether two results estimate the same."""

import math
from collections.abc import Mapping

import numpy as np

from smallarea.base.arrays import Bools
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.base.types import ByArea
from smallarea.inputs.indicators import NAMES
from smallarea.results.contents import Contents

NOT_AVERAGES = ("gini", "quintile_share", "quantile", "median")


def indicator_names(fit: Contents) -> list[str | None]:
    """The indicators or responses of a result; None for a single one without a name."""
    return list(fit.part_names) if fit.layout == "stacked" else [fit.indicator]


def kind_of(fit: Contents, name: str | None) -> str:
    """The kind of an indicator of the result. Responses, and whatever is not an indicator, are means."""
    if name is None or name in fit.kinds:
        return "mean" if name is None else fit.kinds[name]
    if fit.estimates.index.names[0] in ("response", "category") or name == fit.response:
        return "mean"
    return "quantile" if str(name).startswith("quantile_") else name if name in NAMES else "mean"


def is_model(fit: Contents) -> bool:
    """Whether there is a model to check behind the result. An aggregate or a change keeps none."""
    return bool(fit.parameters) or (fit.coefficients is not None and fit.description.model_based)


def estimate_alike(first: Contents, second: Contents) -> bool:
    """Whether two results of one indicator each may well be for the same one."""
    # A CSV file does not tell a ratio from an indicator of the user's own.
    kinds = {kind_of(fit, fit.indicator).replace("ratio", "own") for fit in (first, second)}
    # A head count is the mean of another column.
    if kinds in ({"mean", "poverty"}, {"mean", "own"}, {"mean", "category"}):
        return first.response != second.response
    return len(kinds) == 1 and (kinds <= {"mean", "total", "gini"} or first.indicator == second.indicator)


def summed_rows(fit: Contents, tool: str, sizes: ByArea, only: list[str | None] | None = None) -> Bools:
    """The rows that are totals. Indicators (of `only`, if given) that do not combine linearly are refused."""
    names = indicator_names(fit)
    kinds = {name: kind_of(fit, name) for name in names if only is None or name in only}
    if refused := [name for name, kind in kinds.items() if kind in NOT_AVERAGES]:
        others = [name for name in names if kind_of(fit, name) not in NOT_AVERAGES]
        raise InputError(
            f"{tool} is not defined for {listing(refused)}: a region's value is not an average of its areas' "
            "values. Estimate it for the regions themselves (sa.ebp has aggregate_to=)"
            + (f", and give this tool one of the others, such as result[{others[0]!r}]." if others else ".")
        )
    if own := [name for name, kind in kinds.items() if kind == "own"]:
        warn(f"{tool} treats {listing(own)} as a mean over units. If it is not one, the result is wrong.")
    if "ratio" in kinds.values():
        if sizes is None:
            raise InputError(
                f"{tool} must weight the ratios by each area's total of the denominator, not by its "
                "population. Give those totals as sizes=, or give sa.direct the regions as area=."
            )
        warn(
            f"{tool} takes sizes= for each area's known total of the ratio's denominator. If they are "
            "populations, the result is wrong."
        )
    return total_rows(fit)


def total_rows(fit: Contents) -> Bools:
    """The rows that are totals, not means."""
    names = indicator_names(fit)
    totals = [name for name in names if kind_of(fit, name) == "total"]
    if fit.layout == "stacked":
        return np.asarray(fit.estimates.index.get_level_values(0).isin(totals))
    return np.full(len(fit.estimates), bool(totals))


def check_comparable(fits: Mapping[str, Contents]) -> None:
    """Refuse changes beside levels, and warn of other periods or poverty lines. The keys go into messages."""
    changes = {name: fit.history.change for name, fit in fits.items() if fit.is_change}
    if changes and (levels := [name for name in fits if name not in changes]):
        raise InputError(
            f"There is a change between periods in {next(iter(changes))}, but a level in {levels[0]}. Give "
            "the result of sa.change for both, or for neither."
        )
    if len(set(changes.values())) > 1:
        shown = " and ".join(f"{periods} in {name}" for name, periods in changes.items())
        warn(f"The change is {shown}. Check that this is meant.")
    lines = {
        name: fit.statistics["threshold"]
        for name, fit in fits.items()
        if "threshold" in fit.statistics
        and any(kind_of(fit, one) == "poverty" for one in indicator_names(fit))
    }
    if lines and not math.isclose(min(lines.values()), max(lines.values()), rel_tol=1e-9):
        shown = " and ".join(f"{line:,.10g} in {name}" for name, line in lines.items())
        warn(
            f"The poverty line is {shown}, so the poverty indicators are not comparable. Give each the same "
            "threshold=."
        )
