"""The covariance structures of the effects, by the option that asks for each.

A new one is a file with an option and its `Structure`, and a line in `STRUCTURES`. It then has REML and ML,
the analytic MSE, the bootstrap, every tool and the report. An option that is a `kind` can also be stored.
"""

from dataclasses import replace

from smallarea.base.errors import InputError, counted
from smallarea.inputs.options import AR1, BYM2, SAR, Independent
from smallarea.models.fay_herriot import spacetime
from smallarea.models.fay_herriot.correlated.kernel import CorrelatedKernel
from smallarea.models.fay_herriot.correlated.structure import Grid, Structure
from smallarea.models.fay_herriot.data import AreaData
from smallarea.models.fay_herriot.multivariate import stacked

STRUCTURES: dict[type, Structure] = {
    SAR: spacetime.SPATIAL,
    BYM2: spacetime.SMOOTH,
    AR1: spacetime.TEMPORAL,
    Independent: spacetime.TEMPORAL,
    stacked.AcrossResponses: stacked.JOINT,
}


def structures_of(*options: object) -> list[Structure]:
    """The structures that the arguments `effects` and `time` ask for."""
    return [STRUCTURES[type(option)] for option in options if option is not None]


def title_of(effects: object, time: object, adjective: str = "") -> str:
    """The name of the model with these effects."""
    titles = [structure.title for structure in structures_of(effects, time)]
    title = ["Fay-Herriot model", *titles[:1], "Space-time Fay-Herriot model"][len(titles)]
    if adjective and not title.startswith(("Fay", "Rao")):
        title = title[0].lower() + title[1:]
    return f"{adjective} {title}".strip()


def graph_of(effects: object) -> object:
    """The graph as the user gave it, for effects that have one."""
    return vars(effects)["graph"] if any(each.on_graph for each in structures_of(effects)) else None


def without_graph(effects: object) -> object:
    """The option as a problem holds it. The user's graph may be a path, or an object of another package."""
    return effects if graph_of(effects) is None else replace(effects, graph=None)  # type: ignore[type-var]


def structured_kernel(data: AreaData, effects: object, time: object) -> CorrelatedKernel:
    """The kernel of effects that are not independent."""
    grid = Grid.of(data)
    for option in (effects, time):
        for structure in structures_of(option):
            grid = structure.build(option, data, grid)
    kernel = grid.kernel(data)
    estimates, coefficients, parameters = len(kernel.psi), kernel.x.shape[1], len(kernel.names)
    areas = int(kernel.cells.observed.any(axis=1).sum())
    if estimates < coefficients + parameters or areas < 2:
        raise InputError(
            f"There are too few direct estimates: {estimates:,} in {counted(areas, 'area')}, for a model "
            f"with {counted(coefficients, 'coefficient')} and {counted(parameters, 'variance parameter')}. "
            "Use more areas, fewer covariates or simpler effects."
        )
    return kernel
