"""A truth drawn from the prior has a uniform place in the posterior (Cook, Gelman and Rubin 2006)."""

import bayes_reference as ref
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import smallarea as sa

AREAS = ref.labels(19)
STRUCTURE = ref.dense_structure(ref.adjacency())
PHIS, CHANCES = ref.mixing_prior(STRUCTURE)
METHOD = sa.Bayes(sa.PC(3, 0.01), sa.Normal(-1, precision=2))


def places(model, rng):
    """One run: the posterior probability above each true value, and whether its 80% interval covers."""
    phi = rng.choice(PHIS, p=CHANCES) if model == "bym2" else 0
    covariance = rng.exponential(3 / np.log(100)) ** 2 * ((1 - phi) * np.eye(19) + phi * STRUCTURE)
    truth = rng.normal(-1, 0.5**0.5) + rng.multivariate_normal(np.zeros(19), covariance)
    options = {"area": "area", "method": METHOD, "level": 0.8}
    if model == "binomial":
        truth, codes = expit(truth), np.repeat(np.arange(17), 5)
        sample = pd.DataFrame({"area": AREAS[codes], "y": rng.random(len(codes)) < truth[codes]})
        fit = sa.nested_error(
            "y ~ 1", sample, means=pd.DataFrame({"area": AREAS}), family="binomial", **options
        )
    else:
        psi = np.append(np.linspace(0.05, 1, 17), [np.nan] * 2)
        table = pd.DataFrame({"area": AREAS, "y": truth + np.sqrt(psi) * rng.normal(size=19), "psi": psi})
        effects = sa.BYM2(ref.graph()) if model == "bym2" else None
        fit = sa.fay_herriot("y ~ 1", table, variance="psi", effects=effects, **options)
    truth = pd.Series(truth, AREAS)
    return sa.exceedance(fit, truth), truth.between(fit.estimates["lower"], fit.estimates["upper"])


@pytest.mark.parametrize(("model", "runs"), [("independent", 60), ("bym2", 25), ("binomial", 24)])
def test_intervals_are_calibrated(model, runs):
    rng = np.random.default_rng(0)
    above, covered = np.array([places(model, rng) for _ in range(runs)], dtype=float).transpose(1, 0, 2)
    # The areas of one run are dependent, so standard errors come from the spread between runs.
    for values, expected in ((covered, 0.8), (above, 0.5), (stats.norm.ppf(above) ** 2, 1)):
        by_run = values.mean(axis=1)
        assert abs(by_run.mean() - expected) < 3 * stats.sem(by_run)
    assert stats.sem(covered.mean(axis=1)) < 0.04
