"""Fitting a problem, and the record that its result keeps for the tools."""

from dataclasses import dataclass
from functools import cached_property

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import Old, kind
from smallarea.base.notes import silenced
from smallarea.inputs.options import Bayes
from smallarea.models.fay_herriot.assemble import assemble
from smallarea.models.fay_herriot.bayes import fit_bayes
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.fitted import FittedAreas
from smallarea.models.fay_herriot.methods import estimator_for
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.results.contents import Contents


def fit_problem(problem: AreaProblem) -> Contents:
    """Fit a problem by its method. Tools call this again with other covariates or fewer areas."""
    record = AreaRecord(problem)
    if isinstance(problem.method, Bayes):
        return fit_bayes(problem, record)
    return assemble(problem, record.estimator, record.fit, record)


@kind("area-model")
@dataclass(frozen=True, eq=False)
class AreaRecord:
    """`Contents.model` of an area-level fit. One that was stored is fitted again when a tool needs that."""

    problem: AreaProblem

    @classmethod
    def from_format_1(cls, old: Old) -> "AreaRecord":
        return cls(old.problem)

    @cached_property
    def estimator(self) -> Estimator:
        return estimator_for(self.problem)

    @cached_property
    def fit(self) -> Fit:
        return self.estimator.fit(self.problem.data.y)

    def fitted(self, result: Contents) -> FittedAreas:
        with silenced():  # the result has these notes
            solved = () if isinstance(self.problem.method, Bayes) else (self.estimator, self.fit)
            return FittedAreas(result, self.problem, fit_problem, *solved)

    def change_terms(self, first: Ints, second: Ints) -> tuple[Floats, Floats] | None:
        if isinstance(self.problem.method, Bayes):
            return None
        with silenced():
            return self.estimator.change_terms(self.fit, first, second)

    def stored(self, records: bool) -> "AreaRecord":
        return self
