"""The logistic mixed model of `nested_error`, for a response of 0 and 1."""

from functools import partial

from scipy.special import expit

from smallarea.inputs.options import Bayes
from smallarea.models.bayes.inference import Request
from smallarea.models.bayes.logistic import infer_logistic
from smallarea.models.bayes.logistic_posterior import Counts
from smallarea.models.nested_error.assemble import assemble
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.spatial import with_structure
from smallarea.results.contents import Contents


def fit_binomial(problem: UnitProblem) -> Contents:
    """The posterior of each area's mean probability, with all that its result holds."""
    problem, structure = with_structure(problem)
    sample, source, method = problem.sample, problem.source, problem.method
    assert isinstance(method, Bayes)
    mixing = None if problem.effects is None else problem.effects.mixing
    request = Request(method, sample.encoding, problem.labels, problem.level, mixing, problem.mse is not None)
    averaged = source.kind == "census" and sample.encoding.columns != ("Intercept",)
    census = partial(source.cells, sample.encoding) if averaged else None
    found = infer_logistic(
        Counts.of(sample.x, sample.y, problem.codes), request, problem.x_means, census, structure
    )
    return assemble(
        problem,
        estimate=found.estimate,
        mse=found.mse,
        interval=found.interval,
        fitted=expit(sample.x @ found.beta + found.effects[problem.codes]),
        facts={**found.facts, "Target": "mean probability of the area's units"},
        columns={"median": found.median},
        title="Logistic mixed model" + ("" if mixing is None else " with BYM2 effects"),
        **found.fields,
    )
