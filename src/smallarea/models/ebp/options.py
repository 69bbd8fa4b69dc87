"""The transformations that `ebp` takes."""

from dataclasses import dataclass

from smallarea.inputs.options import number


@dataclass(frozen=True)
class _WithLambda:
    lam: float | None = None

    def __post_init__(self) -> None:
        if self.lam is not None:
            number(self.lam, f"{type(self).__name__}: λ")


class BoxCox(_WithLambda):
    """The unit-level transformation (y^λ − 1)/λ. Without a value, λ is estimated."""


class Dual(_WithLambda):
    """The unit-level transformation (y^λ − y^−λ)/2λ. Without a value, λ is estimated."""


class LogShift(_WithLambda):
    """The unit-level transformation log(y + λ). Without a value, λ is estimated."""
