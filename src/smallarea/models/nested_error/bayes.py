"""Hierarchical Bayes for the Gaussian nested error model (Datta and Ghosh 1991)."""

from smallarea.inputs.options import Bayes
from smallarea.models.bayes.gaussian import infer
from smallarea.models.bayes.hierarchy import Goal, Hierarchy, UnitRows
from smallarea.models.bayes.inference import Request
from smallarea.models.nested_error.assemble import assemble
from smallarea.models.nested_error.linear import LinearForm, finite_population
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.models.nested_error.spatial import with_structure
from smallarea.results.contents import Contents


def fit_nested_bayes(problem: UnitProblem) -> Contents:
    """The posterior of each area's mean, with independent or BYM2 effects."""
    problem, structure = with_structure(problem)
    sample, method, population = problem.sample, problem.method, finite_population(problem)
    assert isinstance(method, Bayes)
    rows = UnitRows(sample.x, sample.y, problem.codes, sample.error_scale)
    goal = Goal(population.outside, population.share, population.seen, population.rest)
    mixing = None if problem.effects is None else problem.effects.mixing
    request = Request(method, sample.encoding, problem.labels, problem.level, mixing, problem.mse is not None)
    found = infer(Hierarchy.of_units(rows, goal, problem.effect_scale, structure), request, rows=rows)
    linear = None
    if structure is None and method.coefficients is None:
        # Given the ratio, the posterior mean is the BLUP.
        linear = LinearForm(population, problem.sizes, found.grid.variances, found.grid.rule.weights)
    return assemble(
        problem,
        estimate=found.estimate,
        mse=found.mse,
        interval=found.interval,
        fitted=sample.x @ found.beta + found.effects[rows.codes],
        facts=found.facts,
        columns={"synthetic": problem.x_means @ found.beta, "gamma": found.gamma, "median": found.median},
        linear=linear,
        title="Nested error model" + ("" if structure is None else " with BYM2 effects"),
        **found.fields,
    )
