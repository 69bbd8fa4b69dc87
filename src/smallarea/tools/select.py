"""Choosing a model's covariates."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from smallarea.base.errors import InputError, counted, listing
from smallarea.inputs.options import check_replicates, one_of, whole_number
from smallarea.numerics import divergence
from smallarea.results.derived import Benchmarked
from smallarea.results.fitted import (
    BAYESIAN_CRITERIA,
    LIKELIHOOD_CRITERIA,
    Model,
    Predicting,
    Refitting,
    Scored,
    price,
)
from smallarea.results.result import Result, contents, noted
from smallarea.tools import cross_validate as validation
from smallarea.tools.candidates import Candidates, Terms
from smallarea.tools.deriving import with_entries
from smallarea.tools.lasso import select_by_lasso
from smallarea.tools.stepwise import Stepwise, Trial

DIRECTIONS = ("backward", "forward", "both", "lasso")
_HIGHER_IS_BETTER = ("r2_adjusted", "r2_fh")
_OF_FIT = (*_HIGHER_IS_BETTER, "caic", "loo")
CRITERIA = (*LIKELIHOOD_CRITERIA, *divergence.NAMES, *_OF_FIT, *BAYESIAN_CRITERIA, "cv")
DEFAULT_REPLICATES, DEFAULT_FOLDS = 200, 10


@noted
def select(
    fit: Result,
    criterion: str | None = None,
    direction: str = "backward",
    *,
    scope: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    replicates: int | None = None,
    folds: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Choose the covariates of a model, and fit it again with all its other options.

    A factor enters or leaves as one term, and main effects stay as long as their interaction does. The MSE
    of the chosen model takes its terms as given: it leaves out the uncertainty of the choice.

    Args:
        fit: The result of a model, at area or unit level.
        criterion: One of those of `criteria`, or "cv" for the score of `cross_validate`. By default "aic";
            for a Bayesian fit "dic", and for a robust or measurement-error fit, or the lasso, "cv".
        direction: "backward" drops terms from the fit's and the scope's together. "forward" adds terms of
            the scope to the fit; without a scope, it adds the fit's own to the intercept. "both" starts
            from the fit, and adds or drops at each step. "lasso" chooses among all terms at once, on data
            whitened by the fit's covariance, and suits hundreds of them.
        scope: Further terms to choose from, as in "x3 + log(x4) + x1:x3", or a list of terms or columns.
            Their columns must be in the tables that the model was fitted to.
        keep: Terms that stay in any case, given in the same way.
        replicates: The replicates of a bootstrap criterion such as "kicb2". By default 200.
        folds: The folds of "cv" and of the lasso. By default 10.
        seed: The seed of the replicates and the folds, which all candidates share.
        progress: Whether long work shows a progress bar.

    Returns:
        The result of the chosen model. Its summary shows the steps, which are in `tables["selection"]`.
    """
    if isinstance(contents(fit).model, Benchmarked):
        raise InputError(
            "sa.select would undo the benchmarking. Select first, and benchmark the chosen model."
        )
    model = Refitting.behind(contents(fit), "sa.select")
    direction = one_of(direction, DIRECTIONS, "direction")
    replicates = None if replicates is None else check_replicates(replicates)
    criterion = _criterion(model, criterion, direction, replicates, folds)
    folds = validation.check_folds(DEFAULT_FOLDS if folds is None else folds, model)
    seed, candidates = whole_number(seed, "seed"), Candidates(model, scope, keep)
    if candidates.kept.issuperset(candidates.terms):
        raise InputError(
            "There is no term to choose. Give the candidates with scope=, as in scope='x1 + x2'."
        )
    if direction == "lasso":
        chosen, trace = select_by_lasso(model.for_lasso(), candidates, folds, seed)
    else:
        count = DEFAULT_REPLICATES if replicates is None else replicates
        score = _scorer(model, candidates, criterion, count * (criterion in divergence.NAMES), folds, seed)
        priced = criterion in LIKELIHOOD_CRITERIA and not model.result.bayesian
        each = price(criterion, candidates.observations) if priced else None
        start = _start(candidates, direction, scope is not None)
        chosen, trace = Stepwise(candidates, score, each).run(start, direction)
        if criterion in _HIGHER_IS_BETTER:
            trace[["value", "change"]] *= -1
    result = model.refit(candidates.formulas(chosen))
    result = replace(result, notes=(*model.notes_on_data(), *result.notes))
    fact = f"{len(chosen)} of {counted(len(candidates.terms), 'term')}, {direction} by {criterion}"
    trace = trace.rename(columns={"value": criterion})
    result = with_entries(result, {"Selected": fact}, {"selection": trace})
    name = model.result.indicator
    is_part = result.layout == "stacked" and model.result.layout != "stacked"
    return Result(result.part(name) if is_part and name is not None else result)


def _criterion(
    model: Model, given: str | None, direction: str, replicates: int | None, folds: int | None
) -> str:
    """The criterion, once it is known to suit the model and the other arguments."""
    default = "cv" if direction == "lasso" else model.default_criterion
    if isinstance(given, str) and given in ("loglik", "r2"):
        raise InputError(f"{given} never falls when a term is added, so it cannot choose. Use {default!r}.")
    criterion = default if given is None else one_of(given, CRITERIA, "criterion")
    if direction == "lasso" and criterion != "cv":
        raise InputError(
            "The lasso is tuned by cross-validation. Leave out criterion=, or choose another direction."
        )
    if (replicates == 0) if criterion in divergence.NAMES else replicates:
        raise InputError(
            f"replicates= must be above 0 for {listing(divergence.NAMES)}, and has no use otherwise."
        )
    if folds is not None and criterion != "cv":
        raise InputError("folds= serves only criterion='cv' and direction='lasso'.")
    if criterion == "cv":
        Predicting.required(model, "criterion='cv'")
        return criterion
    scored = Scored.required(model, f"criterion={criterion!r}")
    if criterion not in divergence.NAMES and criterion not in (known := scored.criteria(only=criterion)):
        choices = [name for name in CRITERIA if name in known] + ["cv"] * isinstance(model, Predicting)
        raise InputError(
            f"This model ({model.result.title}) has no {criterion}. Choose from {listing(choices, most=20)}."
        )
    return criterion


def _start(candidates: Candidates, direction: str, has_scope: bool) -> Terms:
    if direction == "backward":
        whole = frozenset(candidates.terms)
        if candidates.design(whole).shape[1] >= candidates.observations:
            raise InputError(
                "All the terms together have as many coefficients as there are observations "
                f"({candidates.observations:,}). Use direction='forward', 'both' or 'lasso'."
            )
        return whole
    if direction == "both" or has_scope:
        return candidates.completed(candidates.fitted | candidates.kept)
    return candidates.smallest()


def _scorer(
    model: Refitting, candidates: Candidates, criterion: str, replicates: int, folds: int, seed: int
) -> Callable[[Terms], Trial]:
    def score(terms: Terms) -> Trial:
        x = candidates.design(terms)
        if x.shape[1] >= candidates.observations:
            raise InputError("There are as many coefficients as observations.")
        fit: Model = model.with_design(x, to_predict=criterion == "cv") or Refitting.behind(
            model.refit(candidates.formulas(terms), quick=True), "sa.select"
        )
        if criterion == "cv":
            fit = Predicting.required(fit, "sa.select")
            value = validation.score(fit, validation.predictions(fit, folds, seed, strict=True))
        else:
            value = Scored.required(fit, "sa.select").criteria(replicates, seed, only=criterion)[criterion]
        if not np.isfinite(value):
            raise InputError(
                f"{criterion} is not defined for {'; '.join(map(str, candidates.formulas(terms)))}. Use "
                "another criterion."
            )
        return Trial(terms, fit, x.shape[1], -value if criterion in _HIGHER_IS_BETTER else value)

    return score
