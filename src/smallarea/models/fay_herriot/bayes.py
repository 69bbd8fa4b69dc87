"""The Bayesian Fay-Herriot model, with independent or BYM2 effects."""

import numpy as np

from smallarea.base.arrays import among_all
from smallarea.inputs.options import BYM2, Bayes
from smallarea.models.bayes.gaussian import infer
from smallarea.models.bayes.hierarchy import Hierarchy
from smallarea.models.bayes.inference import Request
from smallarea.models.fay_herriot.assemble import BAYESIAN, shared_contents
from smallarea.models.fay_herriot.problem import AreaProblem
from smallarea.numerics.bym2 import Structure
from smallarea.results.contents import Contents


def fit_bayes(problem: AreaProblem, record: object) -> Contents:
    """The posterior of each area, with all that its result holds."""
    data, scale = problem.data, problem.transformation.scale
    assert isinstance(problem.method, Bayes)
    y, psi = among_all(data.sampled, data.y), among_all(data.sampled, data.psi, np.inf)
    mixing = problem.effects.mixing if isinstance(problem.effects, BYM2) else None
    structure = None if mixing is None else Structure(data.adjacency, data.ranks[0])
    request = Request(
        problem.method, data.encoding, data.index, problem.level, mixing, problem.mse is not None
    )
    found = infer(Hierarchy.of_areas(data.x, y, psi, structure), request, scale=scale)
    regression = data.x @ found.beta
    estimates = found.table(
        request,
        in_sample=data.sampled,
        direct=data.direct,
        direct_variance=data.direct_variance,
        synthetic=scale.inverse(regression),
    )
    return Contents(
        title="Bayesian Fay-Herriot model" + ("" if mixing is None else " with BYM2 effects"),
        model=record,
        **found.fields,
        **shared_contents(problem, estimates, regression + found.effects, found.facts, (BAYESIAN,)),
    )
