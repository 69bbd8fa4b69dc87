"""The weight of each sampled row in a unit-level model's estimate."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats
from smallarea.base.errors import InputError, require_flag
from smallarea.inputs.key import flat_index
from smallarea.inputs.labels import match_all
from smallarea.results.protocols import RowWeights, Weighted, offered
from smallarea.results.result import Result, contents


class UnitWeights(pd.Series):  # type: ignore[misc]
    """A Series of weights, under the sample's index, that can also summarise itself."""

    def summary(self) -> pd.Series:
        """The count, sum and quantiles of the weights, how many are negative, and what their spread costs.

        `effective_size` is Kish's (Σw)²/Σw², and `design_effect` the count over it.
        """
        w = self.to_numpy()
        effective = w.sum() ** 2 / (w**2).sum()
        quantiles = np.quantile(w, [0, 0.25, 0.5, 0.75, 1])
        figures = {
            "count": len(w),
            "sum": w.sum(),
            **dict(zip(["min", "25%", "median", "75%", "max"], quantiles, strict=True)),
            "negative": (w < -1e-12 * np.abs(w).max()).sum(),
            "effective_size": effective,
            "design_effect": len(w) / effective,
        }
        return pd.Series(figures, dtype=float, name=self.name)


def unit_weights(fit: Result, area: Hashable | None = None, total: bool = False) -> UnitWeights:
    """Each sampled row's weight w in an estimate of `sa.nested_error`, so that the estimate is Σwy.

    The variances are held at their estimates, and a Bayesian fit's weights are averaged over their
    posterior. The weights reproduce the population mean of every covariate.

    Args:
        fit: A result of `sa.greg`, or of `sa.nested_error` with the Gaussian family and independent effects.
        area: The label of the area. None gives the weights of the mean over all areas, which needs sizes.
        total: Whether the weights are for the total rather than the mean. It needs sizes.

    Returns:
        A Series with the sample's index. Its `summary()` gives the range of the weights, the number of
        negative ones and the effective sample size.
    """
    weights = _row_weights(fit)
    combination = _combination(weights.sizes, weights.areas, area, total)
    return UnitWeights(weights.of(combination), index=weights.rows, name="weight")


def rows_of(fit: Result, area: Hashable) -> Bools:
    """Which of the rows that `unit_weights` gives for a fit lie in an area."""
    weights = _row_weights(fit)
    return weights.codes == _position(area, weights.areas)


def _row_weights(fit: Result) -> RowWeights:
    result = contents(fit)
    record = offered(result, Weighted, "sa.unit_weights")
    if record is None or (weights := record.row_weights()) is None:
        raise InputError(
            "sa.unit_weights needs estimates that are linear in the sampled responses: a result of "
            "sa.greg, or of sa.nested_error with the Gaussian family, independent effects and a flat "
            f"prior on the coefficients. This result ({result.title}) is not."
        )
    return weights


def _position(area: Hashable, areas: pd.Index) -> int:
    if not isinstance(area, Hashable):
        raise InputError(f"area= is the label of one area, not a {type(area).__name__}.")
    return int(match_all(flat_index([area]), areas, "area=", "the fit")[0])


def _combination(sizes: Floats | None, areas: pd.Index, area: Hashable | None, total: bool) -> Floats:
    """The factor on each area's mean."""
    require_flag(total, "total")
    if sizes is None and (total or (area is None and len(areas) > 1)):
        wanted = "a total" if total else "the mean over all areas"
        raise InputError(
            f"The weights of {wanted} need population sizes. Fit with size=, or ask for one area's mean."
        )
    combination = np.ones(len(areas)) if sizes is None else np.array(sizes)
    if area is not None:
        combination[np.arange(len(areas)) != _position(area, areas)] = 0
    return combination if total else combination / combination.sum()
