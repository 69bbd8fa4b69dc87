"""The structures of effects that only `sa.multilevel` has."""

from dataclasses import dataclass

from smallarea.base.errors import InputError
from smallarea.inputs.options import number


@dataclass(frozen=True)
class RandomWalk:
    """Effects that follow a random walk of `order` 1 or 2 over the periods in `column`.

    A walk of order 2 is smooth, and its forecasts carry the trend on.
    """

    column: str
    order: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (1, 2):
            raise InputError(f"RandomWalk: order must be 1 or 2, not {self.order!r}.")


@dataclass(frozen=True)
class StudentT:
    """Independent effects with heavy tails: a scale times Student's t on `df` degrees of freedom."""

    df: float

    def __post_init__(self) -> None:
        if number(self.df, "StudentT: df", above=0, below=1e4) < 1:
            raise InputError(f"StudentT: df must be at least 1, not {self.df!r}.")
