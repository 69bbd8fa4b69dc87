import numpy as np
import pytest
from area_cases import Dense, area_table, fit, share_table
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import smallarea as sa
from smallarea.numerics.scales import ArcsinScale, LogitScale, LogScale


def clipped_sine(t):
    return np.sin(np.clip(t, 0, np.pi / 2)) ** 2


def expectation(function, mean, variance):
    sd = np.sqrt(variance)
    kinks = np.clip([-mean / sd, (np.pi / 2 - mean) / sd], -13, 13)

    def integrand(z):
        return function(mean + sd * z) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, -14, 14, points=kinks, epsabs=0, epsrel=1e-10, limit=200)[0]


@pytest.mark.parametrize(("scale", "inverse"), [(ArcsinScale(), clipped_sine), (LogitScale(), expit)])
@pytest.mark.parametrize("variance", [1e-4, 0.02, 1.0, 9.0])
def test_moments_agree_with_adaptive_quadrature(scale, inverse, variance):
    t = np.array([-0.03, 0.02, 0.6, 1.55, 1.6])
    means = [expectation(inverse, mean, variance) for mean in t]
    errors = [expectation(lambda s: (inverse(s) - 0.01) ** 2, mean, variance) for mean in t]
    assert_allclose(scale.mean(t, np.full(5, variance)), means, rtol=1e-7)
    assert_allclose(scale.squared_error(t, np.full(5, variance), np.full(5, 0.01)), errors, rtol=1e-7)


@pytest.mark.parametrize("scale", [ArcsinScale(), LogitScale(), LogScale()])
def test_slopes_are_derivatives(scale):
    t = np.array([0.1, 0.7, 1.4])
    assert_allclose(scale.slope(t), (scale.inverse(t + 1e-6) - scale.inverse(t - 1e-6)) / 2e-6, rtol=1e-7)
    assert_allclose(scale.forward(scale.inverse(t)), t)


def on_scale(table, method="reml"):
    dense = Dense(table)
    a = dense.estimate(method)
    t, g1, _, _ = dense.terms(a)
    return dense, a, t, g1, dense.mse(a, method)


def test_the_crude_log_estimate():
    table = area_table(unsampled=3)
    _, _, t, _, mse = on_scale(table.assign(y=np.log(table.y), v=table.v / table.y**2))
    estimates = fit(table, transform="log").estimates
    assert_allclose(estimates["estimate"], np.exp(t + mse / 2))
    assert_allclose(estimates["mse"], np.exp(2 * t + mse) * mse)
    assert_allclose(estimates["lower"], np.exp(t - stats.norm.ppf(0.975) * np.sqrt(mse)))


@pytest.mark.parametrize("method", ["ml", "amrl", "fay_herriot"])
def test_slud_and_maitis_estimate(method):
    table = area_table(unsampled=3, variance=9)
    dense, a, t, g1, _ = on_scale(table.assign(y=np.log(table.y), v=table.v / table.y**2), method)
    (beta, q, _), b = dense.gls(a), dense.terms(a)[3]
    linear, h = dense.all_x @ beta, np.diag(dense.all_x @ q @ dense.all_x.T)
    spread, bias = dense.variance_error(a, method)
    step = 1e-3 * a
    low, m1, high = (
        np.exp(2 * linear + 2 * v) * (1 - np.exp(-dense.terms(v)[1])) for v in (a - step, a, a + step)
    )
    m1_bias = 2 * h * m1 + bias * (high - low) / (2 * step) + spread * (high - 2 * m1 + low) / (2 * step**2)
    m2 = b**2 * np.exp(2 * linear + a * (2 - b)) * (h + spread * ((4 - 3 * b) ** 2 / 4 + (1 - b) / a))
    estimates = fit(table, transform=sa.Log("slud_maiti"), method=method).estimates
    assert_allclose(estimates["estimate"], np.exp(t + g1 / 2))
    assert_allclose(estimates["mse"], m1 - m1_bias + m2, rtol=1e-5)


@pytest.mark.parametrize("back", ["corrected", "naive"])
@pytest.mark.parametrize("name", ["arcsin", "logit"])
def test_shares_go_back_by_their_expectation(name, back):
    table = share_table(12, unsampled=2)
    if name == "arcsin":
        option, inverse = sa.Arcsin("n", back), clipped_sine
        moved = table.assign(y=np.arcsin(np.sqrt(table.y)), v=1 / (4 * table.n))
    else:
        option, inverse = sa.Logit(back), expit
        moved = table.assign(y=logit(table.y), v=table.v / (table.y * (1 - table.y)) ** 2)
    _, _, t, g1, mse = on_scale(moved, "amrl")
    expected = (
        inverse(t) if back == "naive" else [expectation(inverse, *both) for both in zip(t, g1, strict=True)]
    )
    errors = [
        expectation(lambda s, e=e: (inverse(s) - e) ** 2, m, v)
        for e, m, v in zip(expected, t, mse, strict=True)
    ]
    estimates = fit(table, transform=option, method="amrl").estimates
    assert_allclose(estimates["estimate"], expected, rtol=1e-7)
    assert_allclose(estimates["mse"], errors, rtol=1e-6)


def test_shares_at_the_bounds_stay_inside():
    table = share_table().assign(n=15, y=lambda t: np.clip(0.5 + 0.5 * t.x, 0, 1))
    estimates = sa.fay_herriot("y ~ x", table, area="area", transform=sa.Arcsin("n")).estimates
    assert estimates[["estimate", "lower", "upper"]].stack().between(0, 1).all()
    assert (estimates["estimate"][(table.y == 1).to_numpy()] > 0.85).all()


@pytest.mark.parametrize("mse", ["jackknife", "weighted_jackknife", "bootstrap", None])
@pytest.mark.parametrize("transform", ["log", sa.Log("slud_maiti"), "logit"])
def test_the_choice_of_mse_never_moves_an_estimate(mse, transform):
    table = share_table()
    expected = fit(table, transform=transform).estimates["estimate"]
    assert_allclose(fit(table, transform=transform, mse=mse).estimates["estimate"], expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("transform", "value", "advice"),
    [
        ("log", 0, "transform='arcsin'"),
        ("logit", 1, "transform='arcsin'"),
        ("log", -1, "without a transformation"),
        (sa.Arcsin("n"), 12, "percentages"),
        ("logit", 5000, "transform='log'"),
    ],
)
def test_a_value_out_of_range_is_named_with_what_would_do(transform, value, advice):
    table = share_table()
    table.loc[7, "y"] = value
    with pytest.raises(sa.InputError, match=f"'y'.*A007.*{advice}"):
        fit(table, transform=transform)
