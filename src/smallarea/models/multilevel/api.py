"""`sa.multilevel`: regression with crossed, nested, spatial and temporal effects, for any family."""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from smallarea.base.types import ByArea, Census, Table
from smallarea.inputs.options import AR1, BYM2, SAR, Bayes, Independent
from smallarea.inputs.tables import snapshot
from smallarea.models.multilevel.assemble import fit_multilevel
from smallarea.models.multilevel.options import RandomWalk, StudentT
from smallarea.models.multilevel.problem import pose
from smallarea.models.multilevel.sample import read_sample
from smallarea.models.multilevel.settings import settings_of
from smallarea.results.result import Result, contents, noted

Effects = BYM2 | SAR | AR1 | RandomWalk | Independent | StudentT | tuple[BYM2 | SAR, AR1 | RandomWalk]


@noted
def multilevel(
    formula: str,
    data: Table,
    *,
    area: Hashable | Sequence[Hashable] = None,
    family: str = "gaussian",
    link: str | None = None,
    variance: ByArea = None,
    se: ByArea = None,
    correlation: float | pd.DataFrame | Mapping[Hashable, pd.DataFrame] | None = None,
    trials: ByArea = None,
    exposure: ByArea = None,
    effective_size: ByArea = None,
    effects: Effects | Mapping[str, Effects] | None = None,
    symmetric: bool = False,
    method: str | Bayes = "bayes",
    covariates: Table = None,
    census: Census = None,
    size: ByArea = None,
    on_missing: str = "error",
    level: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Estimate area means, shares or rates with a multilevel model, and poststratify them over a census.

    The target is the mean of the inverse link over an area's rows of the census; for counts, the rate for
    each unit of exposure. A level that the data lack is drawn from its term's distribution, and a grouping
    that the census lacks is integrated out.

    Args:
        formula: The model, such as `"poor ~ urban + (1|district) + (1|age:sex) + (0 + urban|district)"`.
        data: A table of units, cells or areas, a `sa.Survey`, or a result of `sa.direct`, which supplies the
            variances or effective sizes. Rows without a response are predicted.
        area: The column of areas, a `sa.Key`, or a list of the area and the period.
        family: "gaussian", "binomial", "beta_binomial", "poisson", "negative_binomial", "beta" or
            "multinomial".
        link: "log" or "logit" with the Gaussian family, for the unmatched models of You and Rao (2002).
        variance: The column of known sampling variances. Without it or `se`, a residual variance is fitted.
        se: The column of their square roots.
        correlation: That of an area's sampling errors between periods. A number ρ gives ρ to the power of
            the gap. A frame by period, or a mapping from areas to such frames, gives the matrices.
        trials: The column of binomial trials; for a multinomial, the count of each row's category.
        exposure: The column that counts are a rate of, such as the population or the expected count.
        effective_size: The column of the effective sample sizes of shares.
        effects: The structure of the area's term, or a mapping from terms to theirs: `sa.BYM2`, `sa.SAR`,
            `sa.AR1`, `sa.RandomWalk`, `sa.StudentT`, or a pair of one in space and one in time.
        symmetric: Whether the first of three or more categories has effects too, as the others do. The
            estimates of a multinomial model then do not depend on which comes first.
        method: "bayes", `sa.Bayes(...)` or "ml".
        covariates: A second table, joined by area, and by period if it has one. Its other rows are predicted.
        census: The units or cells to predict for, as a table or files. By default the data's own rows,
            weighted by their trials or exposure.
        size: The column that says how many units each of those rows stands for.
        on_missing: "error", or "drop" to leave out rows that lack a covariate.
        level: The coverage of the intervals.
        seed: The seed of the few draws that refine the mean over an area's cells.
        progress: Whether long work shows a progress bar.

    Returns:
        A `Result` by area, or by area and period; for a multinomial, by category first.
    """
    given = {name: snapshot(value) for name, value in dict(locals()).items()}
    if area is None and isinstance(data, Result):
        held = contents(data)
        given["area"] = list(held.estimates.index.names[held.layout == "stacked" :])
    return Result(fit_multilevel(pose(read_sample(settings_of(given)))))
