"""The report's table of estimates, with each value as the text that readers see."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from smallarea.inputs.key import parts
from smallarea.output.columns import percent
from smallarea.output.report.topic import Topic
from smallarea.output.views import CV_NOTATION, Notation, has_direct, name_of, periods
from smallarea.results.summary import direct_cv


@dataclass(frozen=True)
class Column:
    """A heading. `hover` says that the map shows this column for the area under the pointer."""

    name: str
    numeric: bool = True
    hover: bool = True


_REMARK = Column("Remark", numeric=False)


class Row(NamedTuple):
    """Positions among the areas, parts and periods; two flags (`reliable` is −1 if not known); the texts."""

    area: int
    part: int
    period: int
    sampled: int
    reliable: int
    cells: Sequence[str]


@dataclass(frozen=True)
class Grid:
    """The rows of all topics, one after the other. `kinds` are the choices of the filter."""

    columns: list[Column]
    rows: list[Row]
    areas: list[str]
    parts: list[str]
    periods: list[str]
    kinds: dict[str, str]
    footnote: str


def areas_of(results: Sequence[pd.Index]) -> pd.Index:
    """The distinct areas among these labels, in order of appearance."""
    return results[0].append(list(results[1:])).unique().rename(results[0].name)


def grid_of(topics: Sequence[Topic], cv_limit: float) -> Grid:
    """The table of a report."""
    first = topics[0].result
    areas = areas_of([topic.result.area_labels for topic in topics])
    times = periods(first) if first.layout == "panel" else None
    texts = [_texts(topic, cv_limit) for topic in topics]
    columns = list(dict.fromkeys(column for text in texts for column in text))
    columns.sort(key=lambda column: column == _REMARK)
    rows: list[Row] = []
    for part, (topic, text) in enumerate(zip(topics, texts, strict=True)):
        table, cv = topic.table, topic.table["cv"]
        area = areas.get_indexer(topic.result.area_labels)
        period = 0 if times is None else times.get_indexer(table.index.get_level_values(1))
        reliable = np.where(cv.isna(), -1, cv < cv_limit)
        keys = np.column_stack(np.broadcast_arrays(area, part, period, table["in_sample"], reliable))
        cells = zip(*(text.get(column, [""] * len(table)) for column in columns), strict=True)
        rows += [Row._make([*key, row]) for key, row in zip(keys.tolist(), cells, strict=True)]
    kinds, footnote = {"all": "All"}, ""
    if first.mse_method is not None:
        footnote = f"Lower and upper are the ends of the {percent(first.level)} interval."
    if topics[0].has_cv:
        limit = percent(cv_limit)
        kinds |= {"reliable": f"CV under {limit}", "caution": f"CV of {limit} or more"}
        footnote += f" Shaded rows have a CV of {limit} or more: use them with caution."
    if not all(row.sampled for row in rows):
        kinds["unsampled"] = "No sample"
    names = [[name_of(label) for label in labels] for labels in (areas, () if times is None else times)]
    return Grid(columns, rows, names[0], [topic.name for topic in topics], names[1], kinds, footnote)


def _texts(topic: Topic, cv_limit: float) -> dict[Column, list[str]]:
    table, notation = topic.table, topic.notation
    texts = {}
    if topic.result.has_areas:
        for j, name in enumerate(table.index.names):
            heading = Column(name_of(tuple(parts(name))) or ("Area", "Period")[j], numeric=False, hover=False)
            texts[heading] = [name_of(label) for label in table.index.get_level_values(j).tolist()]
    if topic.heading:
        texts[Column("Indicator", numeric=False, hover=False)] = [topic.name] * len(table)
    numbers = {"Estimate": (table["estimate"], notation)}
    if topic.result.mse_method is not None:
        numbers |= {"Lower": (table["lower"], notation), "Upper": (table["upper"], notation)}
    if topic.has_cv:
        numbers["CV"] = table["cv"], CV_NOTATION
    if has_direct(table):
        numbers["Direct"] = table["direct"], notation
    if has_direct(table, "direct_variance"):
        numbers["Direct CV"] = direct_cv(table), CV_NOTATION
    if "truth" in table:
        numbers["True value"] = table["truth"], notation
    if "n" in table:
        numbers["Sample"] = table["n"], Notation(False, 0)
    for name, (values, own) in numbers.items():
        texts[Column(name)] = list(map(own.text, values.to_numpy(float, na_value=np.nan).tolist()))
    if topic.threshold is not None:
        above = "the threshold" if topic.heading else notation.text(topic.threshold)
        texts[Column(f"Chance above {above}")] = list(map(_chance, table["exceedance"].tolist()))
    remarks = zip((table["cv"] >= cv_limit).tolist(), table["in_sample"].tolist(), strict=True)
    words = ["; ".join(["caution"] * weak + ["no sample"] * (not sampled)) for weak, sampled in remarks]
    if any(words):
        texts[_REMARK] = words
    return texts


def _chance(probability: float) -> str:
    """A model is never certain."""
    if probability < 0.001:
        return "<0.1%"
    return ">99.9%" if probability > 0.999 else CV_NOTATION.text(probability)
