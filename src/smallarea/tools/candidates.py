"""The terms that a selection chooses among, and the models that can be made of them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from smallarea.base.arrays import Floats
from smallarea.base.errors import InputError, did_you_mean, listing
from smallarea.base.notes import silenced
from smallarea.inputs.formulas.design import build_design, independent_columns
from smallarea.inputs.formulas.parse import ModelFormula, columns_of, parse_formula, term_factors
from smallarea.results.fitted import Equation, Refitting


@dataclass(frozen=True)
class Term:
    """A term of one equation. Terms are equal if they multiply the same `factors`."""

    equation: int
    factors: frozenset[str]

    def is_within(self, other: "Term") -> bool:
        """Whether `other` is an interaction that contains this term."""
        return self.equation == other.equation and self.factors < other.factors


Terms = frozenset[Term]


class Candidates:
    """The `terms` of the `fitted` model and of the scope, in order. Those in `kept` are never dropped."""

    def __init__(self, model: Refitting, scope: object, keep: object) -> None:
        self._equations = model.equations()
        self._rows = sum(len(equation.places) for equation in self._equations)
        self.sampled = np.concatenate([equation.sampled for equation in self._equations])
        self.observations = int(self.sampled.sum())
        self._text: dict[Term, str] = {}
        own = [equation.encoding.formula for equation in self._equations]
        self.fitted = frozenset(term for i, formula in enumerate(own) for term in self._add(i, formula.terms))
        for i, texts in self._parsed(scope, "scope"):
            self._add(i, texts)
        self.kept = self._kept(keep)
        self.terms = list(self._text)
        self._margins = {
            term: frozenset(other for other in self.terms if other.is_within(term))
            for term in self.terms
            if len(term.factors) > 1
        }
        self.kept = self.completed(self.kept)
        self.own_columns = {term: self._span(term) for term in self.terms}
        ones = [
            self._placed(equation, np.ones((len(equation.places), 1)))
            for equation in self._equations
            if equation.encoding.formula.intercept
        ]
        self.intercepts = np.hstack([np.zeros((self._rows, 0)), *ones])

    def name(self, term: Term) -> str:
        """The term as the user wrote it; of several responses, with its own."""
        response = self._equations[term.equation].encoding.formula.response_name
        text = self._text[term].replace("`", "")
        return f"{text} (for {response})" if len(self._equations) > 1 else text

    def completed(self, model: Iterable[Term]) -> Terms:
        """The model with the main effects, and lower interactions, that are on offer for its interactions."""
        model = frozenset(model)
        return model.union(*(self._margins.get(term, ()) for term in model))

    def droppable(self, model: Terms) -> list[Term]:
        """The terms that no interaction of the model contains. An equation never loses its last column."""
        needed = self.kept.union(*(self._margins.get(term, ()) for term in model))
        return [term for term in self.terms if term in model - needed and self.has_columns(model - {term})]

    def addable(self, model: Terms) -> list[Term]:
        """The terms whose main effects the model has."""
        absent = (term for term in self.terms if term not in model)
        return [term for term in absent if model.issuperset(self._margins.get(term, ()))]

    def smallest(self) -> Terms:
        """The model of the kept terms alone."""
        if not self.has_columns(self.kept):
            raise InputError(
                "A formula without an intercept needs a term to start from. Name one with keep=."
            )
        return self.kept

    def has_columns(self, model: Terms) -> bool:
        """Whether every equation has an intercept or a term."""
        return all(
            equation.encoding.formula.intercept or any(term.equation == i for term in model)
            for i, equation in enumerate(self._equations)
        )

    def formulas(self, model: Terms) -> list[ModelFormula]:
        ordered = sorted((term for term in self.terms if term in model), key=lambda term: len(term.factors))
        return [
            equation.encoding.formula.with_terms(self._text[term] for term in ordered if term.equation == i)
            for i, equation in enumerate(self._equations)
        ]

    def columns(self, terms: Iterable[Term]) -> Floats:
        """Columns that span the intercepts and these terms, for all rows. Some may be redundant."""
        return np.concatenate([self.intercepts.T, *(self.own_columns[term].T for term in terms)]).T

    def design(self, model: Terms) -> Floats:
        """The model's design for all rows, orthonormal on the sampled ones."""
        x = self.columns(term for term in self.terms if term in model)
        fitted = x if self.sampled.all() else x[self.sampled]
        kept, to_basis = independent_columns(fitted, self.intercepts.shape[1] > 0)
        return (to_basis.T @ (x if len(kept) == x.shape[1] else x[:, kept]).T).T

    def _add(self, equation: int, texts: Iterable[str]) -> list[Term]:
        terms = {Term(equation, term_factors(text)): text for text in texts}
        for term, text in terms.items():
            self._text.setdefault(term, text)
        return list(terms)

    def _kept(self, keep: object) -> Terms:
        kept = {
            Term(i, term_factors(text)): text for i, texts in self._parsed(keep, "keep") for text in texts
        }
        for term, text in kept.items():
            if not any(other.factors == term.factors for other in self._text):
                names = list(dict.fromkeys(self._text.values()))
                raise InputError(
                    f"keep= has {text!r}, which is neither in the fit nor in "
                    f"scope=.{did_you_mean(text, names)} The terms are {listing(names, most=20)}."
                )
        return frozenset(term for term in kept if term in self._text)

    def _parsed(self, value: object, argument: str) -> list[tuple[int, tuple[str, ...]]]:
        """The terms for each equation. A formula with a response is for that response alone."""
        if value is None:
            return []
        given = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
        items = [item for item in given if isinstance(item, str)]
        if isinstance(value, dict | set) or len(items) < len(given):
            raise InputError(
                f'{argument}= must be terms as text, such as "x1 + log(x2)", or a list of terms or columns.'
            )
        responses = [equation.encoding.formula.response_name for equation in self._equations]
        found = []
        for item in items:
            is_column = item in self._equations[0].table.columns and "`" not in item
            formula = parse_formula(f"`{item}`" if is_column else item, response=False)
            if formula.response is not None and formula.response_name not in responses:
                raise InputError(
                    f"{argument}= is for {formula.response_name!r}, but the fit is for {listing(responses)}."
                )
            found += [
                (i, formula.terms) for i, name in enumerate(responses) if formula.response_name in ("", name)
            ]
        return found

    def _span(self, term: Term) -> Floats:
        """The term's columns with every category coded, so that they do not depend on the other terms."""
        equation = self._equations[term.equation]
        text, whole = self._text[term], equation.encoding.formula
        if set(columns_of(text)) & set(whole.response_columns):
            raise InputError(f"The term {text!r} holds the response. Leave it out of scope=.")
        data = equation.table, equation.rows, equation.sampled
        with silenced():
            x, _ = build_design(ModelFormula(None, (text,), intercept=True), *data)
            if not whole.intercept:
                bare, encoding = build_design(ModelFormula(None, (text,), intercept=False), *data)
                basis = bare[equation.sampled] @ encoding.to_basis
                if (basis.sum(axis=0) ** 2).sum() > (1 - 1e-12) * len(basis):  # It spans the constant.
                    return self._placed(equation, x)
        return self._placed(equation, x[:, 1:])

    def _placed(self, equation: Equation, x: Floats) -> Floats:
        if len(x) == self._rows:
            return np.asfortranarray(x)
        whole = np.zeros((self._rows, x.shape[1]), order="F")
        whole[equation.places] = x
        return whole
