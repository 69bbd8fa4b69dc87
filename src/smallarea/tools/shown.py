"""What the tools' own result types share: they print as their summary."""

import math

from smallarea.results.summary import Summary


class Shown:
    """An object that a terminal and a notebook show by its `summary`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def percent(fraction: float, sign: str = "") -> str:
    """`12.3%`; with `sign="+"`, `+12.3%`."""
    return f"{fraction:{sign}.1%}" if math.isfinite(fraction) else "n/a"
