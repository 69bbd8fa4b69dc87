"""The Bayesian unit-level models: Gaussian (Datta and Ghosh 1991) or logistic, independent or BYM2."""

from functools import partial

from scipy.special import expit

from smallarea.base.arrays import Floats
from smallarea.inputs.geography.graph import align_graph
from smallarea.inputs.labels import label_ranks
from smallarea.inputs.options import Bayes
from smallarea.models.bayes.gaussian import infer
from smallarea.models.bayes.hierarchy import Goal, Hierarchy, UnitRows
from smallarea.models.bayes.inference import Inference, Request
from smallarea.models.bayes.latent.logistic import infer_logistic
from smallarea.models.nested_error.assemble import Prediction, assemble
from smallarea.models.nested_error.linear import LinearForm, finite_population
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.numerics.bym2 import Structure
from smallarea.results.contents import Contents


def fit_bayes(problem: UnitProblem, method: Bayes) -> Contents:
    """The posterior of each area's mean. Without a population table, the graph's areas are all predicted."""
    structure, mixing = None, None
    if (effects := problem.options.effects) is not None:
        labels, adjacency = align_graph(effects.graph, problem.labels, extend=problem.source.kind is None)
        problem, mixing = problem.extended(labels), effects.mixing
        structure = Structure(adjacency, label_ranks(labels))
    wanted = problem.options.mse is not None
    request = Request(method, problem.sample.encoding, problem.labels, problem.options.level, mixing, wanted)
    return (_logistic if problem.options.family == "binomial" else _gaussian)(problem, request, structure)


def _gaussian(problem: UnitProblem, request: Request, structure: Structure | None) -> Contents:
    sample, population = problem.sample, finite_population(problem)
    rows = UnitRows(sample.x, sample.y, problem.codes, sample.error_scale)
    goal = Goal(population.outside, population.share, population.seen, population.rest)
    found = infer(Hierarchy.of_units(rows, goal, problem.effect_scale, structure), request, rows=rows)
    linear = None
    if found.solution.ratios is not None and request.method.coefficients is None:
        # Given the ratio, the posterior mean is the BLUP.
        mixed = found.solution.ratios, found.solution.joint.marginals.weights
        linear = LinearForm(population.outside, population.share, problem.sizes, *mixed)
    columns = {"synthetic": problem.x_means @ found.beta, "gamma": found.solution.gamma}
    return _assembled(problem, found, sample.x @ found.beta + found.effects[rows.codes], columns, linear)


def _logistic(problem: UnitProblem, request: Request, structure: Structure | None) -> Contents:
    sample, source = problem.sample, problem.source
    averaged = source.kind == "census" and sample.encoding.columns != ("Intercept",)
    census = partial(source.cells, sample.encoding) if averaged else None
    found = infer_logistic(
        UnitRows(sample.x, sample.y, problem.codes), request, problem.x_means, census, structure
    )
    return _assembled(problem, found, expit(sample.x @ found.beta + found.effects[problem.codes]), {}, None)


def _assembled(
    problem: UnitProblem,
    found: Inference,
    fitted: Floats,
    columns: dict[str, Floats | None],
    linear: LinearForm | None,
) -> Contents:
    columns = {**columns, "median": found.median}
    prediction = Prediction(found.estimate, found.mse, found.interval, fitted, columns, linear)
    return assemble(problem, prediction, found.facts, found.fields)
