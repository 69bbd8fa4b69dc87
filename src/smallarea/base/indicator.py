"""What an indicator is: `inputs` parses them and `numerics` computes them."""

from collections.abc import Callable
from dataclasses import dataclass

from smallarea.base.arrays import Floats


@dataclass(frozen=True)
class Indicator:
    """One indicator, under the name that the result shows.

    `kind` is "mean", "total", "poverty" (with `power`), "gini", "quintile_share", "quantile" (with
    `probability`) or "own" (with `function`).
    """

    name: str
    kind: str
    power: int = 0
    probability: float = 0.5
    function: Callable[[Floats, Floats], float] | None = None

    @property
    def is_average(self) -> bool:
        """Whether it is the weighted mean over units (for "total", the sum) of a value of each unit."""
        return self.kind in ("mean", "total", "poverty")

    @property
    def is_share(self) -> bool:
        """Whether it lies in [0, 1] whenever the response is not negative."""
        return self.kind in ("poverty", "gini")

    @property
    def needs_threshold(self) -> bool:
        """Whether it depends on the poverty line."""
        return self.kind == "poverty"
