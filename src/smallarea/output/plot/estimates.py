"""Plots of the estimates and their precision."""

from dataclasses import replace
from typing import TYPE_CHECKING

from smallarea.base.errors import InputError
from smallarea.base.types import Label
from smallarea.output.charts import estimates as charts
from smallarea.output.colours import SERIES
from smallarea.output.columns import Words, subject, with_label
from smallarea.output.plot.choices import Fits, chosen_areas, cross_sections, several
from smallarea.output.plot.draw import figure_of, literal
from smallarea.output.views import has_direct, notation_of, short_name, single, with_direct
from smallarea.results.result import Result
from smallarea.tools.matching import aligned
from smallarea.tools.reliability import check_cv_limit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS, _MOST_PANELS = 12, 36


def compare(
    fit: Result, direct: Result | None = None, *, time: Label = None, label: Words = None
) -> "Figure":
    """Direct against model estimates: as a scatter, and area by area from the weakest sample.

    Args:
        fit: The result of a model.
        direct: A result of `sa.direct`. By default the direct estimates that the fit holds.
        time: The period of a panel; by default the last.
        label: What is estimated, in words. By default the response's label or name.
    """
    result = with_direct(single(fit), direct)
    result.require_areas("sa.plot.compare")
    (table,), name = cross_sections([result], time, label)
    if not has_direct(table):
        raise InputError("This result holds no direct estimates to compare with. Give direct=sa.direct(...).")
    notation = notation_of(result)
    return figure_of([charts.against_direct(table, notation), charts.by_area(table, notation, name)])


def precision(
    fit: Result, direct: Result | None = None, *, cv_limit: float = 0.2, time: Label = None
) -> "Figure":
    """The CV and the MSE of each area, beside those of its direct estimate where there is one.

    Of a change, whose CV says nothing, the standard error is shown instead.

    Args:
        fit: Any result with an MSE.
        direct: A result of `sa.direct`. By default the direct estimates that the fit holds.
        cv_limit: Where to draw the limit of a reliable CV, as a fraction.
        time: The period of a panel; by default the last.
    """
    result = with_direct(single(fit), direct)
    cv_limit = check_cv_limit(cv_limit, result)
    result.require_areas("sa.plot.precision")
    result.require_mse("sa.plot.precision")
    (table,), _ = cross_sections([result], time, None)
    measures = ("se",) if result.is_change else ("cv", "mse")
    return figure_of([charts.precision(table, measure, cv_limit) for measure in measures])


def intervals(fits: Fits, *, areas: object = None, time: Label = None, label: Words = None) -> "Figure":
    """Estimates with their intervals, for one result or several together, in the order of the first.

    Up to 50 areas are named. Of more than fit in the picture, evenly spaced ranks are shown.

    Args:
        fits: A result, a list of them, or a dict by name.
        areas: The areas to show; by default all.
        time: The period of a panel; by default the last.
        label: What is estimated, in words. By default the response's label or name.
    """
    results = several(fits, "sa.plot.intervals")
    if len(results) > len(SERIES):
        raise InputError(f"More than {len(SERIES)} results cannot be told apart in one plot. Draw fewer.")
    first = next(iter(results.values()))
    if any(result.level != first.level for result in results.values()):
        raise InputError("The results have intervals of different levels. Fit them with the same level=.")
    tables, name = cross_sections(list(results.values()), time, label)
    by_name = aligned(dict(zip(results, tables, strict=True)))
    if areas is not None:
        chosen = chosen_areas(areas, next(iter(by_name.values())).index)
        by_name = {key: table.loc[chosen] for key, table in by_name.items()}
    chart = charts.intervals(by_name, notation_of(first), name, first.level)
    return figure_of([chart], size=(5.4, 4.0) if chart.y.names else (9.0, 4.8))


def series(
    fit: Result, direct: Result | None = None, *, areas: object = None, label: Words = None
) -> "Figure":
    """A panel's estimates over time, with intervals and direct estimates, one area to a picture.

    Of more than 12 areas, the first picture sums up all of them, and the others show 11 areas that run
    evenly from the lowest to the highest.

    Args:
        fit: A result with periods.
        direct: A result of `sa.direct` by area and period. By default those that the fit holds.
        areas: The areas to show, at most 36.
        label: What is estimated, in words. By default the response's label or name.
    """
    result = with_direct(single(fit), direct)
    if result.layout != "panel":
        raise InputError("sa.plot.series needs a result with periods, such as that of a fit with time=.")
    name = short_name(subject(*with_label(result, label)), 48)
    table, notation, drawn = result.estimates, notation_of(result), []
    shown = table.index.unique(0) if areas is None else chosen_areas(areas, table.index.unique(0))
    if areas is None and len(shown) > _PANELS:
        levels = table["estimate"].groupby(level=0, sort=False).mean().dropna().sort_values(kind="stable")
        shown = levels.index[charts.evenly(len(levels), _PANELS - 1)]
        drawn.append(charts.over_time(table, notation, ""))
    if len(shown) > _MOST_PANELS:
        raise InputError(f"areas= names {len(shown):,} areas, and at most {_MOST_PANELS} fit in one figure.")
    panels = [charts.area_over_time(table, area, notation, result.level) for area in shown]
    # One legend serves all the areas.
    panels[1:] = [replace(c, marks=[replace(mark, label="") for mark in c.marks]) for c in panels[1:]]
    figure = figure_of([*drawn, *panels], columns=3, size=(4.2, 2.7))
    for axes in figure.axes[1:]:
        axes.sharey(figure.axes[0])
    ends = [end for chart in (*drawn, *panels) for end in chart.limits("y")]
    figure.axes[0].set_ylim(min(ends), max(ends))
    figure.supylabel(literal(name), fontsize=10)
    return figure
