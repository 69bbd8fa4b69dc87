"""Selection by the lasso, on data whitened by a fit's covariance and tuned by leaving out areas."""

import numpy as np
import pandas as pd

from smallarea.base.arrays import Bools, Floats, Ints
from smallarea.base.errors import InputError, listing
from smallarea.base.notes import silenced, warn
from smallarea.inputs.formulas.design import independent_columns
from smallarea.results.fitted import Whitened
from smallarea.tools.arrays.lasso import lasso_path
from smallarea.tools.candidates import Candidates, Term, Terms


def select_by_lasso(
    model: Whitened, candidates: Candidates, folds: int, seed: int
) -> tuple[Terms, pd.DataFrame]:
    """The terms that cross-validation chooses along the lasso's path, and the path up to them."""
    terms, columns, groups = _columns(candidates)
    fixed, fold_of = columns[:, groups < 0], model.folds(folds, seed)
    data = np.column_stack([columns, model.bounded_y - fixed @ (fixed.T @ model.bounded_y)])
    trainings = np.array([_cross_product(model, data, fold_of != fold) for fold in range(folds)])

    def chosen(active: Bools) -> Terms:
        return candidates.completed(candidates.kept.union(terms[j] for j in np.flatnonzero(active)))

    def complete(active: Bools) -> Bools:
        whole = chosen(active)
        is_complete = len(whole) == active.sum() + len(candidates.kept)
        return active if is_complete else np.array([term in whole for term in terms])

    most = (len(model.codes) - np.bincount(fold_of[model.codes]).max()) * 2 // 3
    path = lasso_path(data.T @ model.solver()(data), trainings, groups, complete, max(most, fixed.shape[1]))
    # Whitened squares have no units, so rounding them settles ties for the smaller model at any scale.
    models = [chosen(active) for active in path.active[: np.argmin(path.score.round(9)) + 1]]
    names, at = _steps(candidates, models, path.score)
    table = {
        "value": path.score[at] / len(model.codes),
        "penalty": path.penalty[at],
        "coefficients": fixed.shape[1] + path.active[at] @ np.bincount(groups[groups >= 0]),
    }
    return models[-1], pd.DataFrame(table, index=pd.Index(names, name="step"))


def _cross_product(model: Whitened, data: Floats, kept: Bools) -> Floats:
    """Z′V⁻¹Z over the observations of the `kept` areas."""
    rows = data[kept[model.codes]]
    with silenced():
        return rows.T @ model.solver(kept)(rows)


def _steps(candidates: Candidates, models: list[Terms], scores: Floats) -> tuple[list[str], list[int]]:
    """Each change of model along the path in words, and the step at which that model scores best."""
    names, steps = ["start"], [0]
    for step in range(1, len(models)):
        moves = {"add": models[step] - models[step - 1], "drop": models[step - 1] - models[step]}
        changes = [
            f"{verb} {', '.join(candidates.name(term) for term in candidates.terms if term in moved)}"
            for verb, moved in moves.items()
            if moved
        ]
        if changes:
            names.append("; ".join(changes))
            steps.append(step)
        elif scores[step] < scores[steps[-1]]:
            steps[-1] = step
    return names, steps


def _columns(candidates: Candidates) -> tuple[list[Term], Floats, Ints]:
    """The penalised terms; orthonormal columns for the kept terms and then for each of those; their groups.

    A term's columns span what it adds to the kept terms and to its own main effects.
    """
    fixed = candidates.design(candidates.smallest())[candidates.sampled]
    terms, blocks, useless = [], [fixed], []
    for term in (term for term in candidates.terms if term not in candidates.kept):
        margins = candidates.completed([term]) - {term}
        base = candidates.design(candidates.kept | margins)[candidates.sampled] if margins else fixed
        both = np.hstack([base, candidates.own_columns[term][candidates.sampled]])
        kept, to_basis = independent_columns(both, candidates.intercepts.shape[1] > 0)
        if len(kept) > base.shape[1]:
            terms.append(term)
            blocks.append(both[:, kept] @ to_basis[:, base.shape[1] :])
        else:
            useless.append(candidates.name(term))
    if useless:
        warn(
            f"Left {listing(useless)} out of the lasso: in the sample, constant or a combination of the "
            "kept terms."
        )
    if not terms:
        raise InputError("No term of the scope varies beyond the kept ones, so there is nothing to choose.")
    groups = np.repeat(np.arange(-1, len(terms)), [block.shape[1] for block in blocks])
    return terms, np.hstack(blocks), groups
