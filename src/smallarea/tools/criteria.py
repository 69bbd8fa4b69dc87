"""Criteria for choosing between models."""

import pandas as pd

from smallarea.base.work import working
from smallarea.inputs.options import check_replicates, whole_number
from smallarea.results.fitted import Scored
from smallarea.results.result import Result, contents


def criteria(fit: Result, replicates: int = 0, *, seed: int = 0, progress: bool = True) -> pd.Series:
    """Information criteria and measures of fit. A lower criterion, and a higher R², is better.

    `loglik` is the full Gaussian log-likelihood at the fitted parameters, also after REML, so that models
    with different covariates can be compared. With k parameters and m observations, `aic`, `bic` and `kic`
    add 2k, k log m and 3k to −2 loglik.

    Area-level models also have `r2_adjusted` and `r2_fh`, which discounts the sampling errors. All their
    figures are on the scale of the fit: compare transformations with `cross_validate` instead. Unit-level
    models also have the conditional AIC `caic`, the leave-one-out mean squared error `loo`, and `r2`.
    Bayesian fits also have `dic` and `waic`. What a model lacks is left out.

    Args:
        fit: The result of a model. Robust and measurement-error fits have no likelihood, and are refused.
        replicates: For an area-level model, the number of bootstrap replicates for `aicc`, `aicb1`, `aicb2`,
            `kicc`, `kicb1` and `kicb2`, which correct AIC and KIC for few areas. With 0 they are left out.
        seed: The seed of the replicates. Models of the same data share their random numbers.
        progress: Whether long work shows a progress bar.

    Returns:
        The figures by name.
    """
    model = Scored.behind(contents(fit), "sa.criteria")
    with working(progress):
        found = model.criteria(check_replicates(replicates), whole_number(seed, "seed"))
    return pd.Series(found, dtype=float, name="criterion")
