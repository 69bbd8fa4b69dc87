"""The expansion of the Gini and of quantiles in 1/N, against drawn populations."""

import numpy as np
import pytest
from ebp_data import country, ebp
from numpy.testing import assert_allclose
from scipy import stats

from smallarea.inputs.indicators import parse_indicators
from smallarea.models.ebp.expansion import Expansion
from smallarea.models.ebp.transformations import UnitScale
from smallarea.numerics.indicators import Distribution

WANTED = parse_indicators(["gini", "quantile_10", "median", "quantile_90"])[0]


def expanded(mu, weights, sigma, scale, sd=0.0):
    one = Expansion(mu, weights, np.ones(len(mu)), np.zeros(len(mu), dtype=int), sigma)
    return one.expected(WANTED, scale, np.zeros(1), np.array([sd]))[:, 0]


@pytest.mark.parametrize(
    ("size", "weighted", "scale", "sd"),
    [
        (150, False, UnitScale("log"), 0.0),
        (153, False, UnitScale("box_cox", 0.4), 0.3),
        (200, True, UnitScale("log"), 0.0),
        (120, True, UnitScale("none"), 0.2),
    ],
)
def test_it_is_far_closer_than_a_hundred_draws(size, weighted, scale, sd):
    rng, draws = np.random.default_rng(0), 20_000
    mu = 3 + 0.4 * rng.standard_normal(size)
    weights = np.clip(np.round(12 - 3 * mu + rng.normal(size=size)), 1, 9) if weighted else np.ones(size)
    effects = sd * stats.norm.ppf((np.arange(draws)[:, None] + 0.5) / draws)
    drawn = Distribution.of(scale.inverse(rng.normal(mu + effects, 0.5)), weights if weighted else None)
    values = np.array([drawn.evaluate(indicator) for indicator in WANTED])
    # A hundred draws leave a tenth of the standard deviation; these leave 0.007 of it.
    assert_allclose(
        (expanded(mu, weights, 0.5, scale, sd) - values.mean(axis=1)) / values.std(axis=1), 0, atol=0.025
    )


def test_it_declines_where_it_is_not_safe():
    ones, log = np.ones(200), UnitScale("log")
    assert np.isnan(expanded(0 * ones, ones, 1.6, log)).tolist() == [True, False, False, False]
    assert np.isnan(expanded(np.repeat([0.0, 8.0], 100), ones, 0.5, UnitScale("none")))[2]
    assert np.isnan(expanded(-ones, ones, 0.5, UnitScale("none")))[0]
    assert np.isnan(expanded(0 * ones[:60], ones[:60], 0.3, log)).tolist() == [True, True, False, True]
    assert np.isnan(expanded(np.append(ones[1:], 1e9), ones, 0.5, UnitScale("none"))).all()


def test_ebp_uses_it_until_draws_are_closer():
    sample, census = country(size=200)
    options = {
        "indicators": ["gini", "median", "quintile_share"],
        "threshold": None,
        "census_weights": "members",
    }
    quick, drawn = (ebp(sample, census, draws=draws, **options).estimates for draws in (100, 500))
    assert (quick.loc[["gini", "median"], "simulation_error"] == 0).all()
    assert (quick.loc["quintile_share", "simulation_error"] > 0).all() and (
        drawn["simulation_error"] > 0
    ).all()
    noise = np.hypot(quick["simulation_error"], drawn["simulation_error"])
    assert (abs(quick["estimate"] - drawn["estimate"]) < 4 * noise).all()
