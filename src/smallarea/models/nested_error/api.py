"""`sa.nested_error`: area means from a unit-level sample and what is known of the population."""

from collections.abc import Hashable

from smallarea.base.types import ByArea, Census, Executor, Table
from smallarea.inputs.options import BYM2, Bayes, Bootstrap
from smallarea.models.nested_error.bayes import fit_bayes
from smallarea.models.nested_error.fit import fit_nested
from smallarea.models.nested_error.problem import pose
from smallarea.models.nested_error.units import Call
from smallarea.results.result import Result, noted


@noted
def nested_error(
    formula: str,
    sample: Table,
    *,
    area: Hashable = None,
    means: Table = None,
    totals: Table = None,
    census: Census = None,
    size: ByArea = None,
    method: str | Bayes | None = None,
    weights: Hashable | None = None,
    error_scale: Hashable | None = None,
    error_model: str | None = None,
    effect_scale: ByArea = None,
    effects: BYM2 | None = None,
    family: str = "gaussian",
    mse: str | Bootstrap | None = "auto",
    on_missing: str = "error",
    workers: int | None = None,
    executor: Executor = None,
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate area means with the nested error model (Battese, Harter and Fuller 1988).

    Each sampled unit has y = x′β + u + e, with an effect u for its area. Every area of the population table
    is predicted, sampled or not.

    Args:
        formula: The model, such as `"income ~ age + C(education)"`. A covariate that only the population
            table has is an area-level covariate, joined by area.
        sample: A table with one row per unit, or a `sa.Survey`, which supplies the weights. Rows without a
            response are left out, with a note.
        area: The column of area labels, or a `sa.Key`, in the sample and in the population table.
        means: A table with one row per area and the population mean of each covariate. A factor or a term
            such as `log(x)` that varies within areas needs a column for each of its coefficients, under
            that name. A model without covariates needs no population table.
        totals: As `means`, with totals. It needs `size`.
        census: A table with one row per unit of the population, or its files. It supplies the sizes.
        size: The column of population sizes, or a Series by area. With sizes the target is the mean of the
            area's units, and totals are given too; without, it is the model mean. In a census, the column
            that says how many units each row stands for.
        method: "reml", "ml", "henderson" (moments, by Henderson's method III), "synthetic" (no area
            effects), "survey_regression" (no shrinkage; the result can be the data of `fay_herriot`),
            "bayes" or `sa.Bayes(...)`. The default is "reml", and "bayes" for a binomial or BYM2 model.
        weights: The column of survey weights, for the pseudo-EBLUP of You and Rao (2002).
        error_scale: A column that the variance of e is proportional to. With sizes, the population table
            must have it too.
        error_model: The terms z of a model σ²ₑ exp(z′α) for the variance of e, such as `"size + urban"`. The
            result's `error_coefficients` hold α. With sizes, the population table must have them too.
        effect_scale: A column of the population table, or a Series by area, that the variance of u is
            proportional to.
        effects: None for independent effects, or `sa.BYM2(graph)`.
        family: "gaussian", or "binomial" for a response of 0 and 1 with a logit link.
        mse: "auto" or "analytic" (for a Bayesian fit, the posterior variance), `sa.Bootstrap(...)` of the
            parametric or wild kind, or None to skip it.
        on_missing: "error" refuses rows of the sample or the census that lack a covariate; "drop" leaves them
            out, with a note.
        workers: The local threads that sum up a census. By default one for each core, up to 8.
        executor: A `dask.distributed.Client` whose workers do that. They must see the census's files under
            the same paths.
        level: The coverage of the intervals.
        seed: The seed of the bootstrap.
        progress: Whether long work shows a progress bar.

    Returns:
        A `Result` by area, whose `fitted` and `residuals` have the sample's index.
    """
    problem = pose(Call(nested_error, locals()))
    method = problem.options.method
    return Result(fit_bayes(problem, method) if isinstance(method, Bayes) else fit_nested(problem, method))
