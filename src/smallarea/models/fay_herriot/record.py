"""Fitting a problem, and the record that its result keeps for the tools."""

from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np

from smallarea.base.arrays import Floats, Ints
from smallarea.base.kinds import Old, kind
from smallarea.base.notes import silenced
from smallarea.inputs.options import BYM2, Bayes
from smallarea.models.fay_herriot.assemble import assemble
from smallarea.models.fay_herriot.estimator import Estimator, Fit
from smallarea.models.fay_herriot.fitted import FittedAreas
from smallarea.models.fay_herriot.methods import estimator_for
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.results.contents import Contents

# The modules of the Bayesian fits, by `_has_kernel`. Their engines would add a tenth to a short command.
_BAYESIAN = {False: "smallarea.models.fay_herriot.bayes", True: "smallarea.models.fay_herriot.latent"}


def fit_problem(problem: AreaProblem) -> Contents:
    """Fit a problem by its method. Tools call this again with other covariates or fewer areas."""
    record = AreaRecord(problem)
    if isinstance(problem.method, Bayes):
        return import_module(_BAYESIAN[_has_kernel(problem)]).fit_bayes(problem, record)
    return assemble(problem, record.estimator, record.fit, record)


def _has_kernel(problem: AreaProblem) -> bool:
    """Whether a Bayesian model has effects that REML could fit too. The checks take them at their means."""
    return problem.time is not None or not isinstance(problem.effects, BYM2 | None)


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
            if not isinstance(self.problem.method, Bayes):
                return FittedAreas(result, self.problem, fit_problem, self.estimator, self.fit)
            if not _has_kernel(self.problem):
                return FittedAreas(result, self.problem, fit_problem)
            kernel = self.estimator.kernel
            theta = np.array([result.parameters[name] for name in kernel.names])
            at = kernel.condition(theta, self.problem.data.y)
        fit = Fit(theta, at, kernel.x @ at.beta + at.effects, 0)
        return FittedAreas(result, self.problem, fit_problem, self.estimator, fit)

    def change_terms(self, first: Ints, second: Ints) -> tuple[Floats, Floats] | None:
        if isinstance(self.problem.method, Bayes):
            return None
        with silenced():
            return self.estimator.change_terms(self.fit, first, second)

    def stored(self, records: bool) -> "AreaRecord":
        return self
