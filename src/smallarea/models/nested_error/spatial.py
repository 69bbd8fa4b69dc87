"""The graph of a unit-level model with BYM2 effects."""

from smallarea.inputs.graph import align_graph
from smallarea.inputs.labels import label_ranks
from smallarea.models.nested_error.problem import UnitProblem
from smallarea.numerics.bym2 import Structure


def with_structure(problem: UnitProblem) -> tuple[UnitProblem, Structure | None]:
    """The problem and the structure of its effects, which is None where they are independent.

    Without a population table, the areas that only the graph has are added to the problem.
    """
    if problem.effects is None:
        return problem, None
    labels, adjacency = align_graph(problem.effects.graph, problem.labels, extend=problem.source.kind is None)
    if len(labels) > len(problem.labels):
        problem = problem.extended(labels)
    return problem, Structure(adjacency, label_ranks(labels))
