"""Plots of a model: its checks, its parameters and its weights."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from smallarea.base.errors import InputError
from smallarea.base.notes import silenced
from smallarea.output.charts import model as charts
from smallarea.output.plot.draw import figure_of
from smallarea.output.views import short_name
from smallarea.results.result import Result, contents
from smallarea.tools.diagnose import diagnose
from smallarea.tools.unit_weights import rows_of, unit_weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnostics(fit: Result) -> "Figure":
    """Q-Q plots and densities of the residuals and the effects; residuals against the regression; influence.

    The residuals are the standardised ones of `sa.diagnose`. At area level they hold the effects too, and are
    the ones to judge by: the predicted effects are shrunk unequally, and need not look normal.
    """
    drawn = charts.diagnostic_charts(fit, diagnose(fit), raw_effects=True)
    if not drawn:
        raise InputError("This fit has too few sampled areas for diagnostic plots.")
    return figure_of(drawn, size=(5.4, 3.6))


def posterior(fit: Result) -> "Figure":
    """The prior and the posterior of each variance parameter in a Bayesian fit."""
    result = contents(fit)
    tables = result.tables
    if "prior_posterior" not in tables:
        if names := [name for name in result.part_names if "prior_posterior" in result.part(name).tables]:
            raise InputError(f"Each part of this result has its own posterior. Give one: fit[{names[0]!r}].")
        raise InputError(
            "sa.plot.posterior needs the posterior of a variance, and this result keeps none. Fit a model "
            'with method="bayes", and without ratio=.'
        )
    return figure_of(charts.posteriors(tables["prior_posterior"]))


def likelihood(fit: Result) -> "Figure":
    """The likelihood of λ in a fit of `sa.ebp` that estimated its transformation."""
    result = contents(fit)
    if "lambda_profile" not in result.tables:
        raise InputError(
            'sa.plot.likelihood needs a fit in which λ was estimated: sa.ebp with transform="box_cox", '
            '"dual" or "log_shift".'
        )
    return figure_of([charts.lambda_likelihood(result)])


def weights(fit: Result, area: Hashable | None = None, total: bool = False) -> "Figure":
    """The weight of each sampled unit in an estimate, in order of size, and their running sum.

    Args:
        fit: A result that `sa.unit_weights` takes.
        area: The area whose estimate is shown; its own units are marked. None is the overall estimate.
        total: Whether the weights are for the total rather than the mean.
    """
    values = unit_weights(fit, area, total).to_numpy()
    target = "total" if total else "mean"
    if area is None:
        return figure_of(charts.unit_weights(values, None, f"Weights in the overall {target}"))
    with silenced():  # unit_weights has reported any other spelling.
        inside = rows_of(fit, area)
    return figure_of(charts.unit_weights(values, inside, f"Weights in the {target} of {short_name(area)}"))
