"""Replicate weights that come with a survey: their columns, and the scale that their method gives."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import warn
from smallarea.inputs.columns import Rows, numbers, numeric_column, require_positive
from smallarea.inputs.options import number, one_of
from smallarea.models.direct.stages import ROWS, as_names

# The scale of R replicates, given Fay's coefficient. That of a stratified jackknife varies by stratum.
_SCALES: dict[str, Callable[[int, float], float]] = {
    "brr": lambda count, fay: 1 / count,
    "fay": lambda count, fay: 1 / (count * (1 - fay) ** 2),
    "jk1": lambda count, fay: (count - 1) / count,
    "sdr": lambda count, fay: 4 / count,
    "bootstrap": lambda count, fay: 1 / (count - 1),
}
METHODS = (*_SCALES, "jkn")


@dataclass(frozen=True, eq=False)
class Replicates:
    """The columns of R replicate weights, and the factor of each one's squared deviation."""

    columns: Sequence[Hashable]
    scales: Floats
    method: str | None

    @property
    def is_jackknife(self) -> bool:
        return self.method in ("jk1", "jkn") or (self.method is None and self.scales.min() >= 0.5)

    def weights(self, table: pd.DataFrame, place: int) -> Floats:
        """One replicate's weights. They may be missing where the main weight is, or is 0."""
        return np.nan_to_num(numeric_column(table, self.columns[place], ROWS, missing=True))


def read_replicates(
    table: pd.DataFrame,
    main: Hashable | None,
    weights: Floats,
    columns: object,
    method: str | None,
    scale: float | Sequence[float] | None,
    fay: float | None,
) -> Replicates | None:
    """What the arguments of `Survey` say of replicates. `main` names the column of the `weights`."""
    method = None if method is None else one_of(method, METHODS, "replicate_method")
    if fay is not None and method != "fay":
        raise InputError("fay= is the coefficient of replicate_method='fay'. Give both, or neither.")
    if columns is None:
        if scale is not None or method is not None:
            given = "replicate_method" if scale is None else "replicate_scale"
            raise InputError(f"{given}= needs replicates=, the columns of replicate weights.")
        return None
    names = _columns(table, columns, main, weights)
    if fay is not None and not 0 <= number(fay, "fay") < 1:
        raise InputError(f"fay= must be at least 0 and below 1, not {fay:g}.")
    if scale is None and method in _SCALES:
        if method == "fay" and fay is None:
            warn("Fay's coefficient is taken to be 0.5. Give fay=, from the survey's documentation.")
        scale = _SCALES[method](len(names), 0.5 if fay is None else fay)
    if scale is None:
        raise InputError(
            "replicate_method='jkn' needs replicate_scale=, with (n − 1)/n for each replicate, n being the "
            "number of clusters in the stratum that it changes."
            if method
            else "Replicate weights need replicate_scale= or replicate_method=, from the survey's "
            f"documentation. The methods are {listing(METHODS)}."
        )
    return Replicates(names, _scales(scale, len(names)), method)


def _columns(table: pd.DataFrame, columns: object, main: Hashable | None, weights: Floats) -> list[Hashable]:
    names: list[Hashable] = []
    for name in as_names(columns):
        is_pattern = isinstance(name, str) and "*" in name and name not in table
        names += (_matching(str(name), [own for own in table if own != main]) if is_pattern else []) or [name]
    means = [_mean(table, name, weights) for name in names]
    if len(set(names)) < max(len(names), 2) or main in names:
        raise InputError(
            "replicates= must name two or more columns of replicate weights, each once and without the main "
            f"weights, not {listing(names) or 'none'}."
        )
    if not 2 / 3 < np.mean(means) / weights.mean() < 1.5:
        raise InputError(
            f"The replicate weights ({listing(names, most=3)}) average {np.mean(means):.4g} and the weights "
            f"{weights.mean():.4g}. Give the main weights with weights=; if the replicate columns are "
            "factors, multiply them by the weights first."
        )
    return names


def _matching(pattern: str, columns: Sequence[Hashable]) -> list[Hashable]:
    if found := [name for name in columns if fnmatchcase(str(name), pattern)]:
        return found
    if found := [name for name in columns if fnmatchcase(str(name).lower(), pattern.lower())]:
        warn(f"No column of the survey fits {pattern!r}, so {listing(found, most=3)} were taken for it.")
    return found


def _mean(table: pd.DataFrame, name: Hashable, weights: Floats) -> float:
    values = numeric_column(table, name, ROWS, "replicates", missing=True)
    subject, missing = f"Column {name!r} (replicates)", np.isnan(values)
    ROWS.refuse(missing & (weights > 0), subject, "is missing", "Fill in those weights.")
    if not (values[~missing] != 0).any():
        raise InputError(f"{subject} is 0 in every row. Check that it is the right column.")
    return float(np.nansum(values)) / len(values)


def _scales(scale: float | Sequence[float], count: int) -> Floats:
    if np.ndim(scale) == 0:
        return np.full(count, number(scale, "replicate_scale", above=0))
    given, rows = pd.Series(list(np.ravel(scale))), Rows("the replicates")
    if len(given) != count:
        raise InputError(
            f"replicate_scale= has {len(given)} values for {count} replicates. Give one, or {count}."
        )
    scales = numbers(given, "replicate_scale", rows)
    require_positive(scales, "replicate_scale", rows)
    return scales
