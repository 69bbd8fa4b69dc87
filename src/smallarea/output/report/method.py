"""How the estimates were made, in plain words and then in full."""

from collections.abc import Sequence
from dataclasses import replace

from smallarea.output.columns import further_tables, percent, subject
from smallarea.output.report.page import PRINTED_ROWS, Passage
from smallarea.output.report.topic import Topic
from smallarea.output.views import CV_NOTATION, name_of, notation_of, parts
from smallarea.results.contents import Contents
from smallarea.results.summary import Section, frame_section, model_sections

_SHOWN_ELSEWHERE = ("decisions", "covariate_comparison")
_BENCHMARKED = "The estimates were then adjusted to agree with figures for larger regions (benchmarking)."
_CHANGE = (
    "Each figure is the difference between two periods, and its interval allows for the errors they share."
)
_AGGREGATED = "The areas' estimates were then combined into those of larger regions."


def method(result: Contents) -> list[Passage]:
    """The method in words, the specification, and the tables of the fit."""
    done = {
        _BENCHMARKED: result.history.benchmarked,
        _AGGREGATED: result.history.aggregated,
        _CHANGE: result.is_change,
    }
    approach = " ".join([*result.description.sentences, *(text for text, holds in done.items() if holds)])
    own = {name: table for name, table in result.tables.items() if name not in _SHOWN_ELSEWHERE}
    sections = model_sections(replace(result, tables={}))
    further = further_tables(replace(result, tables=own))
    sections += [frame_section(heading, table, digits=5) for heading, table in further.items()]
    return [Passage(paragraphs=[*filter(None, [approach]), _uncertainty(result)], tables=sections)]


def decisions(result: Contents) -> list[Passage]:
    """What the estimator chose by itself, and why."""
    if (table := result.tables.get("decisions")) is None:
        return []
    header = [str(name).capitalize() for name in table.columns]
    return [Passage(tables=[Section("", table.astype(str).to_numpy().tolist(), header)])]


def levels(result: Contents, topics: Sequence[Topic]) -> list[Passage]:
    """The same fit's estimates for other geographies."""
    passages, names = [], {topic.result.indicator: topic.name for topic in topics}
    for name, level in result.levels.items():
        rows = []
        for part in parts(level):
            text = notation_of(part).text
            what = [names.get(part.indicator) or subject(part)] * bool(level.part_names)
            table = part.estimates[["estimate", "lower", "upper", "cv"]].head(PRINTED_ROWS)
            rows += [
                [name_of(area), *what, *map(text, values), CV_NOTATION.text(cv)]
                for area, *values, cv in table.itertuples()
            ]
        header = [name, *["Indicator"] * bool(level.part_names), "Estimate", "Lower", "Upper", "CV"]
        count = max(len(part.estimates) for part in parts(level))
        cut = [f"The first {PRINTED_ROWS} of {count:,} are shown."] * (count > PRINTED_ROWS)
        passages.append(Passage(f"By {name}", paragraphs=cut, tables=[Section("", rows, header)]))
    return passages


def _uncertainty(result: Contents) -> str:
    if result.mse_method is None:
        return "The uncertainty of the estimates was not computed."
    level = percent(result.level)
    meaning = f"The intervals are built so that about {level} of them hold the true value."
    if result.bayesian:
        meaning = (
            f"Given the model and the data, the intervals hold the true value with a probability of {level}."
        )
    caveat = ", and take the model to be right" * result.description.model_based
    return (
        f"{meaning} They do not cover errors of coverage, non-response or measurement in the survey{caveat}."
    )
