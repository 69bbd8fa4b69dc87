"""Unit-level transformations, expected values under them, the mixture and the wild errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from smallarea.inputs.indicators import parse_indicators
from smallarea.models.ebp.expectations import expected_values
from smallarea.models.ebp.large_area import mix
from smallarea.models.ebp.transformations import UnitScale
from smallarea.models.nested_error.wild import WildErrors
from smallarea.numerics.indicators import unit_values

AVERAGES = parse_indicators(["mean", "head_count", "poverty_gap", "poverty_severity"])[0]
SCALES = [
    UnitScale("none"),
    UnitScale("log"),
    UnitScale("log", shift=0.7),
    UnitScale("box_cox", 0.0),
    UnitScale("box_cox", 0.4, 0.2, 1.5),
    UnitScale("box_cox", 1.7),
    UnitScale("box_cox", -0.05, cap=200.0),
    UnitScale("box_cox", -0.8, 0.1, cap=50.0),
    UnitScale("dual", 0.6),
    UnitScale("dual", 1.5, 0.3),
]


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_inverse_and_slope(scale):
    y = np.array([0.01, 0.5, 1, 3, 40])
    assert_allclose(scale.inverse(scale.forward(y)), y, rtol=1e-10)
    slope = (scale.forward(y * (1 + 1e-5)) - scale.forward(y * (1 - 1e-5))) / (2e-5 * y)
    assert_allclose(np.exp(scale.log_slope(y)), slope, rtol=1e-6)


@pytest.mark.parametrize("scale", SCALES, ids=str)
@pytest.mark.parametrize(("precise", "tolerance"), [(True, 3e-6), (False, 1e-3)])
def test_expected_values_match_adaptive_quadrature(scale, precise, tolerance):
    mu, s, line = np.array([[-9, -1.2, 0.0, 0.8, 2.5, 9]]), np.array([[0.6]]), 1.3
    found = expected_values(AVERAGES, scale, mu, s, line, precise)
    kinks = np.array([*scale.ends(), scale.forward(line)], dtype=float)
    for j, mean in enumerate(mu[0]):
        z = np.unique(np.clip([-12, 12, *((kinks - mean) / 0.6)], -12, 12))
        for indicator, values in zip(AVERAGES, found, strict=True):

            def integrand(z, indicator=indicator, mean=mean):
                y = scale.inverse(np.atleast_1d(mean + 0.6 * z))
                return (unit_values(indicator, y, line) * stats.norm.pdf(z)).reshape(np.shape(z))

            exact = integrate.tanhsinh(integrand, z[:-1], z[1:], atol=1e-12).integral.sum()
            assert values[0, j] == pytest.approx(exact, rel=tolerance, abs=tolerance / 10)


def test_nobody_is_below_a_line_under_the_range():
    for scale in SCALES[1:]:
        assert not expected_values(AVERAGES[1:2], scale, np.array([[-5.0]]), np.ones((1, 1)), -1.0)[0].any()


@pytest.mark.parametrize("sigma", [0.3, 1.5])
def test_mixture_of_one_is_the_lognormal(sigma):
    wanted = parse_indicators(["gini", "quantile_1", "quantile_90", "quintile_share"])[0]
    mixture = mix(np.array([[2.0]]), np.ones(1), np.array([[sigma]]), np.zeros((1, 0)), np.zeros(0), 1 / 40)
    z = stats.norm.ppf([0.01, 0.9, 0.2])
    share = stats.norm.cdf(z[2] + sigma) / stats.norm.cdf(z[2] - sigma)
    exact = [2 * stats.norm.cdf(sigma / 2**0.5) - 1, *np.exp(2 + sigma * z[:2]), share]
    assert_allclose(mixture.evaluate(wanted, UnitScale("log"))[0], exact, rtol=5e-4)


def test_mixture_with_weights_and_known_values():
    means, weights = np.array([-1.0, 0.3, 2.0]), np.array([1.0, 3.0, 2.0])
    mixture = mix(
        means[None], weights, np.array([[0.5]]), np.array([[-4.0, 7.0]]), np.array([1.0, 0.5]), 1 / 40
    )
    exact = optimize.brentq(lambda t: (1 + weights @ stats.norm.cdf(t, means, 0.5)) / 7.5 - 0.5, -3, 3)
    assert mixture.evaluate(parse_indicators("median")[0], UnitScale("none"))[0, 0] == pytest.approx(
        exact, abs=2e-4
    )


def test_means_too_far_apart_give_no_mixture():
    assert mix(np.array([[0, 1e4]]), np.ones(2), np.ones((1, 1)), np.zeros((1, 0)), np.zeros(0), 0.25) is None


def test_wild_errors_come_from_the_nearest_fitted_values():
    residuals = np.array([1.0, -3.0, 4.0, -2.0])
    wild = WildErrors(np.array([0.0, 10.0, 10.0, 20.0]), residuals, residuals.std())
    errors = wild.draw(np.tile([-5.0, 11.0, 16.0], (200, 1)), np.random.default_rng(0))
    assert [set(column) for column in errors.T] == [{-1, 1}, {-4, -3, 3, 4}, {-2, 2}]
