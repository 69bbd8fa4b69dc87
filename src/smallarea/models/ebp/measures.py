"""What is estimated: each indicator, and each poverty measure under each line."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.indicator import Indicator
from smallarea.base.notes import warn
from smallarea.inputs.indicators import Threshold, check_line, parse_threshold
from smallarea.models.ebp.transformations import Values
from smallarea.models.nested_error.sample import poverty_line

Lines = Mapping[str, Threshold]  # by name, which is "" for a single line


@dataclass(frozen=True)
class Measure(Indicator):
    """An indicator with its poverty line: the number `line`, or the census `column` of this number."""

    line: float = np.nan
    column: int | None = None
    line_name: str = ""

    def line_among(self, columns: Floats) -> Values:
        """The line of some rows, from their `columns` of lines (C, n)."""
        return self.line if self.column is None else columns[self.column]


def parse_lines(threshold: object, indicators: list[Indicator]) -> Lines:
    """The lines that `threshold=` gives; none if no indicator needs one."""
    if isinstance(threshold, list | tuple):
        names = [f"{one:.12g}" if isinstance(one, Real) else one for one in threshold]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(
                "A list given as threshold= must hold different numbers or columns. Or give a dict."
            )
        threshold = dict(zip(names, threshold, strict=True))
    if not isinstance(threshold, Mapping):
        threshold = {"": threshold}
    elif not threshold or not all(isinstance(name, str) and name.strip() for name in threshold):
        raise InputError(
            'threshold= must name each of its lines in text, as in {"low": 8000, "high": 12000}.'
        )
    if lacking := [name for name, one in threshold.items() if name and one is None]:
        raise InputError(
            f"In threshold=, {listing(lacking)} has no value. Give a number, a column or a function."
        )
    rules = {name: parse_threshold(one, indicators) for name, one in threshold.items()}
    return {name: rule for name, rule in rules.items() if rule is not None}


def line_columns(lines: Lines) -> tuple[Hashable, ...]:
    """The census columns that hold lines."""
    return tuple(dict.fromkeys(rule.column for rule in lines.values() if rule.column is not None))


def measures_of(indicators: list[Indicator], lines: Lines, y: Floats, weights: Floats) -> list[Measure]:
    """The rows of the result. The sample gives the lines that are neither numbers nor columns."""
    placed = [(name, *_placed(rule, lines, indicators, y, weights)) for name, rule in lines.items()]
    measures = [
        Measure(
            f"{i.name}[{name}]" if name else i.name,
            i.kind,
            i.power,
            i.probability,
            i.function,
            line,
            at,
            name,
        )
        for i in indicators
        for name, line, at in (placed if i.needs_threshold else [("", np.nan, None)])
    ]
    names = [measure.name for measure in measures]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"With these lines, two indicators are called {listing(repeated)}. Rename one.")
    return measures


def _placed(
    rule: Threshold, lines: Lines, indicators: list[Indicator], y: Floats, weights: Floats
) -> tuple[float, int | None]:
    if rule.column is not None:
        return np.nan, line_columns(lines).index(rule.column)
    line = poverty_line(rule, y, weights)
    check_line(line, indicators)
    if not y.min() < line <= y.max():
        warn(
            f"The threshold {line:g} lies outside the sample, where the response runs from "
            f"{y.min():g} to {y.max():g}. Check that both are in the same units."
        )
    return line, None


def by_line(measures: Sequence[Measure]) -> list[list[int]]:
    """The places of the measures that share a line. Those that need none come at the end of the first."""
    places: dict[str, list[int]] = {}
    for k, measure in enumerate(measures):
        if measure.needs_threshold:
            places.setdefault(measure.line_name, []).append(k)
    first, *rest = list(places.values()) or [[]]
    return [first + [k for k, measure in enumerate(measures) if not measure.needs_threshold], *rest]
