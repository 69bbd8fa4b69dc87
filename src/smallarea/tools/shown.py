"""What the tools' own result types share: they print as their summary."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeVar

import pandas as pd

from smallarea.base.types import Label
from smallarea.results.summary import Section, Summary

Name = TypeVar("Name", bound=Label)


class Shown:
    """An object that a terminal and a notebook show by its `summary`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def bullets(heading: str, points: Iterable[object]) -> Section:
    """A section that lists some sentences."""
    return Section(heading, [("-", str(point)) for point in points])


def percent(fraction: float, sign: str = "") -> str:
    """`12.3%`; with `sign="+"`, `+12.3%`."""
    return f"{fraction:{sign}.1%}" if math.isfinite(fraction) else "n/a"


def figures_by(rows: Mapping[Name, Mapping[str, float]], *names: str) -> pd.DataFrame:
    """A table of figures, whose keys become the levels `names` of its index."""
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows)).set_names(names))
