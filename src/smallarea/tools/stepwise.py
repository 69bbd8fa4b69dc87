"""Stepwise selection: add or drop the term that improves a criterion most, until none does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallarea.base.arrays import Floats
from smallarea.base.errors import ConvergenceError, InputError, listing
from smallarea.base.notes import silenced, warn
from smallarea.base.progress import progress_bar
from smallarea.numerics.deletion import generalized_fit
from smallarea.results.fitted import Fitted, Model
from smallarea.tools.candidates import Candidates, Term, Terms

# With more moves than this, those that have no chance at the present variances are not fitted.
EXHAUSTIVE = 10
_ALWAYS_FITTED = 3
_SLACK = 2.0  # the factor by which fitting the variances anew may change a move's gain or loss
_TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Trial:
    """A model with its `fit` and its `value`, which is lower the better it is."""

    terms: Terms
    fit: Model
    width: int  # the number of coefficients
    value: float


class Stepwise:
    """The search. If the criterion is −2 loglik plus a charge for each coefficient, that is the `price`."""

    def __init__(self, candidates: Candidates, score: Callable[[Terms], Trial], price: float | None) -> None:
        self._candidates, self._score, self._price = candidates, score, price
        self._values: dict[Terms, float] = {}
        self._failures: dict[str, str] = {}

    def run(self, start: Terms, direction: str) -> tuple[Terms, pd.DataFrame]:
        """The chosen model, and the trace: each step with the value and the coefficients after it."""
        with silenced():
            current = self._score(start)
        steps = [("start", current.value, current.width)]
        with progress_bar("Selecting", None) as advance:
            while (better := self._best_move(current, direction)) is not None:
                (term,) = better.terms ^ current.terms
                verb = "add" if term in better.terms else "drop"
                steps.append((f"{verb} {self._candidates.name(term)}", better.value, better.width))
                current = better
                advance(1)
        if self._failures:
            warn(
                f"Some models with or without {listing(list(self._failures))} could not be fitted, and were "
                f"passed over. The first: {next(iter(self._failures.values()))}"
            )
        trace = pd.DataFrame(steps, columns=["step", "value", "coefficients"]).set_index("step")
        trace.insert(1, "change", trace["value"].diff())
        return current.terms, trace

    def _best_move(self, current: Trial, direction: str) -> Trial | None:
        """The best neighbour, if it is an improvement. The search ends only when all of them were fitted."""
        moves = [
            *(self._candidates.droppable(current.terms) if direction != "forward" else ()),
            *(self._candidates.addable(current.terms) if direction != "backward" else ()),
        ]
        best = current
        for count, (hope, term) in enumerate(self._by_promise(current, moves)):
            if count >= _ALWAYS_FITTED and best is not current and current.value + hope > best.value:
                break
            terms = current.terms ^ {term}
            if self._values.get(terms, -np.inf) >= best.value or (scored := self._tried(terms, term)) is None:
                continue
            if scored.width == current.width:  # the other terms already span this one
                if term in current.terms:
                    return scored
            elif scored.value < best.value - _TIE * (abs(best.value) if self._price is None else 1.0):
                best = scored
        self._values[current.terms] = current.value
        return None if best is current else best

    def _tried(self, terms: Terms, term: Term) -> Trial | None:
        try:
            with silenced():
                return self._score(terms)
        except (InputError, ConvergenceError) as error:
            self._failures.setdefault(self._candidates.name(term), str(error))
            self._values[terms] = np.inf
            return None

    def _by_promise(self, current: Trial, moves: list[Term]) -> Iterator[tuple[float, Term]]:
        """The moves with the most that each can be hoped to lower the criterion, the most promising first."""
        if self._price is None or len(moves) <= EXHAUSTIVE or not isinstance(current.fit, Fitted):
            return ((-np.inf, term) for term in moves)
        hopes, at_fixed = [], self._at_fixed_variances(current.fit, current.terms, moves)
        for term, (change, columns) in zip(moves, at_fixed, strict=True):
            charge = self._price * columns
            hopes.append(change / _SLACK - charge if term in current.terms else charge - _SLACK * change)
        return ((hopes[i], moves[i]) for i in np.argsort(hopes, kind="stable"))

    def _at_fixed_variances(
        self, fit: Fitted, terms: Terms, moves: list[Term]
    ) -> Iterator[tuple[float, int]]:
        """For each move, the change in r′V⁻¹r at the current V, and the number of columns that it moves."""
        candidates = self._candidates
        solve, rows = fit.solver(), slice(None) if candidates.sampled.all() else candidates.sampled
        x, solved, pulls = generalized_fit(fit.x, fit.y, solve)
        inside = [term for term in candidates.terms if term in terms]
        coordinates, response = solved.T @ candidates.columns(inside)[rows], solved.T @ fit.y
        widths = [candidates.own_columns[term].shape[1] for term in inside]
        owners = np.repeat(np.arange(-1, len(inside)), [candidates.intercepts.shape[1], *widths])
        for term in moves:
            if term in terms:
                basis = _basis(_unit_length(coordinates[:, owners != inside.index(term)]))
                left = response - basis @ (basis.T @ response)
                yield float((left**2).sum()), x.shape[1] - basis.shape[1]
            else:
                new = _unit_length(candidates.own_columns[term][rows])
                rest = _basis(new - x @ (solved.T @ new))
                score = pulls @ rest
                yield float(score @ np.linalg.solve(rest.T @ solve(rest), score)), rest.shape[1]


def _unit_length(columns: Floats) -> Floats:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _basis(columns: Floats) -> Floats:
    """An orthonormal basis of the span of columns that are no longer than 1."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-10]
