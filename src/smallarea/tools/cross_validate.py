"""Cross-validation: how well a model predicts areas that it has not seen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base import notes
from smallarea.base.arrays import Bools
from smallarea.base.errors import ConvergenceError, InputError, counted, listing
from smallarea.base.progress import progress_bar
from smallarea.base.work import working
from smallarea.inputs.key import expanded
from smallarea.inputs.options import number, takes, whole_number
from smallarea.results.fitted import Model, Predicting
from smallarea.results.result import Result, contents
from smallarea.results.summary import Section, Summary, figure
from smallarea.tools.shown import Shown, bullets


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Shown):
    """The predictions of areas that were left out of the fit.

    Attributes:
        score: The weighted mean of (direct − predicted)², or the user's cost. Lower is better.
        predictions: By sampled area: `direct`, `predicted`, the `weight`, which is 1 over the variance that
            the model expects of their difference, that difference `standardized`, and the `fold`.
        folds: The number of folds.
        notes: The warnings that were given.
    """

    score: float
    predictions: pd.DataFrame
    folds: int
    notes: tuple[str, ...]

    def summary(self) -> Summary:
        """The score, as text that also displays in a notebook."""
        spread = float((self.predictions["standardized"] ** 2).mean())
        rows = [
            ("Score", figure(self.score, 6)),
            ("Predictions", f"{self.predictions['predicted'].count():,}, in {counted(self.folds, 'fold')}"),
            ("Squared error over its expected size", f"{figure(spread, 3)} (near 1 if the MSE is right)"),
        ]
        return Summary("Cross-validation by area", [Section("", rows), bullets("Notes", self.notes)])


def cross_validate(
    fit: Result,
    folds: int = 10,
    *,
    cost: Callable[..., float] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> CrossValidation:
    """Leave out whole areas, fit the model again, and predict them as unsampled areas.

    The score is the mean of (direct − predicted)², weighted by 1/(ψ + the MSE of the prediction). An
    area-level model is scored on the original scale, so transformations can be compared. A unit-level model
    predicts the mean of each area's sampled units on the scale of the fit, with its transformation fixed.

    Args:
        fit: The result of a model. The score of several responses is the geometric mean of theirs.
        folds: The number of groups into which the sampled areas are dealt at random. As many as there are
            areas leave out one at a time. All periods and responses of an area stay together.
        cost: A function `cost(direct, predicted, weights)` or `cost(direct, predicted)` of arrays, whose
            value takes the place of the score.
        seed: The seed of the folds. Models of the same areas get the same folds.
        progress: Whether long work shows a progress bar.

    Returns:
        The `score` and the `predictions`.
    """
    model = Predicting.behind(contents(fit), "sa.cross_validate")
    if not (cost is None or callable(cost)):
        raise InputError("cost= must be a function(direct, predicted, weights) that returns a number.")
    folds, seed = check_folds(folds, model), whole_number(seed, "seed")
    with notes.collected() as said, working(progress):
        table = predictions(model, folds, seed)
    return CrossValidation(score(model, table, cost), expanded(table), folds, tuple(said))


def check_folds(folds: object, model: Model) -> int:
    """The number of folds. The default of 10 gives way where there are fewer areas."""
    count, areas = whole_number(folds, "folds", least=2), len(model.areas)
    if count > max(areas, 10):
        raise InputError(
            f"folds={count} is more than the {areas:,} sampled areas. folds={areas} leaves out one at a time."
        )
    return min(count, areas)


def predictions(model: Predicting, folds: int, seed: int, strict: bool = False) -> pd.DataFrame:
    """The table of `CrossValidation`, in the order of the result's rows. `strict` requires every area."""
    fold_of, needed = model.folds(folds, seed), np.zeros(len(model.areas), dtype=bool)
    tables = []
    with progress_bar("Cross-validation", folds) as advance:
        for fold in range(folds):
            left_out = fold_of == fold
            needed |= model.indispensable(left_out)
            if (left_out & ~needed).any():
                tables.append(_one_fold(model, left_out & ~needed).assign(fold=fold + 1))
            advance(1)
    if not tables:
        raise InputError(
            "No area can be left out: each determines a coefficient. Use fewer covariates or more folds."
        )
    if needed.any() and strict:
        raise InputError(
            f"Without {listing(model.areas[needed])} a coefficient cannot be estimated, so this model "
            "cannot be scored on the same areas as the others. Merge rare categories, or use more folds."
        )
    if needed.any():
        notes.warn(
            f"Without {listing(model.areas[needed])} a coefficient could not be estimated, so the score "
            f"leaves {'it' if needed.sum() == 1 else 'them'} out. Merge rare categories, or use more folds."
        )
    table = pd.concat(tables)
    if lacking := list(table.index[~np.isfinite(table["standardized"].to_numpy()) | (table["weight"] == 0)]):
        notes.warn(
            f"The prediction has no finite, positive variance in {listing(lacking)}, which the score leaves "
            "out."
        )
    return table.reindex(model.cells)


def score(model: Predicting, table: pd.DataFrame, cost: Callable[..., float] | None = None) -> float:
    """The score of the `predictions`. Of several responses, the geometric mean, which suits any units."""
    if cost is not None or not model.joint:
        return _score(table, cost)
    return float(np.exp(np.mean([np.log(_score(one, None)) for _, one in table.groupby(level=0)])))


def _score(table: pd.DataFrame, cost: Callable[..., float] | None) -> float:
    """The weighted mean squared error, or the user's `cost`."""
    usable = table[np.isfinite(table["standardized"]) & (table["weight"] > 0)]
    if usable.empty:
        raise InputError(
            "No prediction has a finite variance, so there is no score. Use more areas, or another scale."
        )
    direct, predicted, weights = usable[["direct", "predicted", "weight"]].to_numpy().T.copy()
    if cost is None:
        return float(np.average((direct - predicted) ** 2, weights=weights))
    if not (takes(cost, 3) or takes(cost, 2)):
        raise InputError("cost= must take the arguments (direct, predicted, weights), or the first two.")
    value = cost(direct, predicted, weights) if takes(cost, 3) else cost(direct, predicted)
    return number(value, "The value of cost=")


def _one_fold(model: Predicting, left_out: Bools) -> pd.DataFrame:
    try:
        with notes.silenced():
            found = model.predict(left_out)
    except (InputError, ConvergenceError) as error:
        raise type(error)(
            f"The model cannot be fitted without {listing(model.areas[left_out])}: {error} More folds leave "
            "out fewer areas at a time."
        ) from error
    weight = 1 / np.where(found.variance > 0, found.variance, np.nan)
    columns = {"direct": found.direct, "predicted": found.predicted, "weight": weight}
    standardized = (found.direct - found.predicted) * np.sqrt(weight)
    return pd.DataFrame({**columns, "standardized": standardized}, index=found.index)
