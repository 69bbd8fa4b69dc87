"""The options that only area-level models take."""

from dataclasses import dataclass

from smallarea.base.types import ByArea
from smallarea.inputs.options import choose, number


@dataclass(frozen=True)
class Robust:
    """Outlier-robust fitting with Huber's constant `k` (Sinha and Rao 2009).

    `correction=c` keeps each prediction within c standard errors of its direct estimate.
    """

    k: float = 1.345
    correction: float | None = None

    def __post_init__(self) -> None:
        number(self.k, "Robust: k", above=0)
        if self.correction is not None:
            number(self.correction, "Robust: correction", above=0)


@dataclass(frozen=True, eq=False)
class MeasurementError:
    """Covariates that are estimates themselves (Ybarra and Lohr 2008).

    `errors` maps each such covariate to the column of its error variance, and optionally a pair of
    covariates to the column of their covariance; or it maps each area to its error covariance matrix.
    """

    errors: ByArea


@dataclass(frozen=True)
class Log:
    """Fit an area-level model to log y. `back` is "crude" or "slud_maiti"."""

    back: str = "crude"

    def __post_init__(self) -> None:
        choose(self, "back", ("crude", "slud_maiti"))


@dataclass(frozen=True, eq=False)
class Arcsin:
    """Fit an area-level model to arcsin √y, for shares. `back` is "corrected" or "naive".

    `effective_size` is the column of effective sample sizes; a result of `direct` supplies its own.
    """

    effective_size: ByArea = None
    back: str = "corrected"

    def __post_init__(self) -> None:
        choose(self, "back", ("corrected", "naive"))


@dataclass(frozen=True)
class Logit:
    """Fit an area-level model to logit y, for shares. `back` is "corrected" or "naive"."""

    back: str = "corrected"

    def __post_init__(self) -> None:
        choose(self, "back", ("corrected", "naive"))
