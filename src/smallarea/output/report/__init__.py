"""A result as one HTML file that works offline and needs no extra."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from smallarea.base import notes, sources
from smallarea.base.errors import InputError, counted
from smallarea.base.progress import progress_bar
from smallarea.base.types import ByArea, Label, PathLike, Shapes
from smallarea.base.work import working
from smallarea.base.writing import whole_file
from smallarea.inputs.codebook import value_labels_known
from smallarea.output.columns import Words, subject, with_label
from smallarea.output.formats import check_report
from smallarea.output.geography import outlines
from smallarea.output.report import findings
from smallarea.output.report.checks import checks
from smallarea.output.report.grid import Grid, areas_of, grid_of
from smallarea.output.report.map import map_of
from smallarea.output.report.method import decisions, levels, method
from smallarea.output.report.page import Chapter, Passage, render
from smallarea.output.report.provenance import reproduction
from smallarea.output.report.topic import Topic, topics
from smallarea.output.views import parts
from smallarea.results.contents import Contents
from smallarea.results.result import Result, contents
from smallarea.tools.reliability import check_cv_limit


def report(
    fit: Result,
    path: PathLike,
    *,
    shapes: Shapes = None,
    shape_area: Label = None,
    link: object = None,
    cv_limit: float = 0.2,
    title: str | None = None,
    label: Words = None,
    text: Mapping[str, str] | None = None,
    names: ByArea = None,
    direct: Result | None = None,
    threshold: float | Mapping[str, float] | None = None,
    truth: ByArea = None,
    recipe: str | None = None,
    progress: bool = True,
) -> Path:
    """Write a report that can be sent as it is, and return its path.

    It has the findings in plain words, a map, a table that sorts and filters, the checks of the model, the
    method and what is needed to reproduce it. It holds figures by area and no record of any one unit.

    Args:
        fit: The result of any estimator or tool.
        path: A name that ends in .html.
        shapes: Boundaries for a map: a file, a GeoDataFrame or a GeoJSON dict. GeoJSON needs no extra.
        shape_area: The column of the shapes that names the areas. By default it is found from the labels.
        link: A table of two columns, or a mapping, from the result's areas to the ids in the shapes.
        cv_limit: An estimate counts as reliable when its CV is under this fraction.
        title: The heading of the page.
        label: What is estimated, in words that fit "Estimates of ...". By default the response's label in a
            Stata or SPSS file, or else its name. For several indicators, a dict by indicator.
        text: Your own sections, as {heading: plain text}. They follow the findings.
        names: Names to show with area codes: a Series by area, or a column of the fit's area table.
        direct: A result of `sa.direct` to compare with, where the fit holds no direct estimates.
        threshold: Adds the chance that each area's true value is above this number.
        truth: The true values by area, as in a simulation. Adds a section on the errors.
            With several indicators, `threshold` and `truth` are dicts by indicator.
        recipe: The command or the analysis file that made the fit, shown in place of the Python calls.
        progress: Whether long work shows a progress bar.
    """
    result, label = with_label(contents(fit), label)
    cv_limit = check_cv_limit(cv_limit, result)
    check_report(path)
    _check_words(title, recipe, text)
    if shapes is None and (shape_area is not None or link is not None):
        raise InputError("shape_area= and link= apply to the boundaries of a map. Give shapes= as well.")
    with working(progress), progress_bar("Writing the report", 3) as advance:
        with notes.collected() as remarks:
            found = topics(result, direct, truth, threshold, names, label)
        result = replace(result, notes=tuple(dict.fromkeys([*result.notes, *remarks])))
        grid, drawn = grid_of(found, cv_limit), None
        advance(1)
        with sources.recorded() as read, value_labels_known([result.area_table]), notes.collected() as said:
            if shapes is not None:
                result.require_areas("A map")
                areas = areas_of([part.area_labels for part in parts(result)])
                drawn = map_of(outlines(shapes, areas, shape_area, link), found, grid, cv_limit, said)
        advance(1)
        shown = [result] if direct is None else [contents(direct), result]
        files = [*(name for one in shown for name in one.sources), *read]
        calls = result.call if shown[0].call in result.call else f"{shown[0].call}\n{result.call}"
        chapters = _chapters(result, found, cv_limit, text, drawn is not None)
        chapters.append(reproduction(calls, files, recipe))
        advance(1)
        page = render(
            title or f"Estimates of {subject(result, label)}", _subtitle(result, grid), chapters, grid, drawn
        )
    with whole_file(path, files) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace", newline="")
    return Path(os.path.expanduser(path))


def _check_words(title: object, recipe: object, text: object) -> None:
    for argument, value in (("title", title), ("recipe", recipe)):
        if not isinstance(value, str | None):
            raise InputError(f"{argument}= must be text, not {type(value).__name__}.")
    if text is not None and not (
        isinstance(text, Mapping) and all(isinstance(word, str) for pair in text.items() for word in pair)
    ):
        raise InputError('text= must be a dict of headings and their text, such as {"The data": "..."}.')


def _subtitle(result: Contents, grid: Grid) -> str:
    scope = [counted(len(grid.areas), "area")] * result.has_areas
    scope += [counted(len(grid.periods), "period")] * bool(grid.periods)
    return " · ".join([result.title, *scope, datetime.date.today().isoformat()])


def _chapters(
    result: Contents,
    found: Sequence[Topic],
    cv_limit: float,
    text: Mapping[str, str] | None,
    has_map: bool,
) -> list[Chapter]:
    examined = checks(result)
    pointers = list(examined.verdicts)
    if result.notes:
        pointers.append(f"The analysis left {counted(len(result.notes), 'note')}: see Notes.")
    summary = [*(findings.findings(topic, cv_limit) for topic in found), Passage(paragraphs=pointers)]
    own = [
        Chapter(f"text-{k}", heading, [Passage(paragraphs=body.strip().split("\n\n"))])
        for k, (heading, body) in enumerate((text or {}).items())
    ]
    pictures = [findings.precision(topic, cv_limit) for topic in found]
    optional = [
        Chapter("truth", "Against the truth", [findings.accuracy(t) for t in found if "truth" in t.table]),
        Chapter("precision", "Precision", [passage for passage in pictures if passage.charts]),
        Chapter("table", "Table", [Passage()]),
        Chapter("levels", "Other levels", levels(result, found)),
        Chapter("decisions", "Decisions", decisions(result)),
        Chapter("checks", "Checks of the model", examined.passages),
        Chapter("notes", "Notes", [Passage(points=result.notes)] * bool(result.notes)),
    ]
    return [
        Chapter("findings", "Findings", summary),
        *own,
        *[Chapter("map", "Map")] * has_map,
        *(chapter for chapter in optional if chapter.passages),
        Chapter("method", "Method", method(result)),
    ]
